import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Duplex } from 'node:stream';
import { answerAndClose } from '../../../shared/forward/answer.ts';
import type { Answer, Exchange } from '../../../shared/forward/exchange.ts';
import { Forwarder } from '../../../shared/forward/forwarder.ts';
import { replyOn, sendAnswer } from '../../../shared/forward/reply.ts';
import { whenGone } from '../client-gone.ts';
import { answerOf, errorToShow } from '../error-replies.ts';
import { apiError } from '../errors.ts';
import type { ApiParts } from '../parts.ts';
import type { ProxyAddress } from './address.ts';
import { Admission } from './admission.ts';
import { rewriteResponse, withOwnHeaders } from './response.ts';
import { Traffic } from './traffic.ts';

/** A request that the listener has found to be for the proxy route. */
export interface ProxyCall {
  readonly request: IncomingMessage;
  readonly address: ProxyAddress;
  readonly requestId: string;
}

/** `/sandboxes/{id}/proxy/{port}/...`: has a request admitted, and hands it to the shared forwarder. */
export class ProxyRoute {
  readonly #parts: ApiParts;
  readonly #traffic: Traffic;
  readonly #admission: Admission;
  readonly #forwarder: Forwarder;
  /** Where each sandbox was last reached, so that its connections go when it does. */
  readonly #instances = new Map<string, string>();
  readonly #unsubscribe: () => void;

  constructor(parts: ApiParts) {
    const {
      log,
      routes,
      config: { limits },
    } = (this.#parts = parts);
    this.#traffic = new Traffic(parts);
    this.#admission = new Admission(parts, this.#traffic);
    this.#forwarder = new Forwarder({
      log,
      // All sandboxes share this host, so what a browser sends along is not meant for any one of them.
      stripRequestHeaders: ['Cookie', 'Authorization'],
      limits: {
        maxHeadBytes: limits.head_bytes,
        maxHeaders: limits.header_count,
        connectTimeoutMs: limits.connect_timeout_seconds * 1000,
        responseHeadTimeoutMs: limits.response_timeout_seconds * 1000,
      },
      refuse: ({ status, reason }) => ({
        ...answerOf(
          apiError(status === 431 ? 'GENERAL::HEAD_TOO_LARGE' : 'GENERAL::BAD_REQUEST', reason),
        ),
        status,
      }),
    });
    this.#unsubscribe = routes.subscribe((id, route) => {
      this.#traffic.routeChanged(id, route);
      const instance = this.#instances.get(id);
      if (instance === undefined || instance === route?.instance) return;
      this.#instances.delete(id);
      this.#forwarder.evict(instance);
    });
  }

  async relay(call: ProxyCall, response: ServerResponse): Promise<void> {
    const verdict = await this.#judge(call, response);
    if ('kind' in verdict) sendAnswer(replyOn(response), verdict);
    else this.#forwarder.forward(call.request, response, verdict);
  }

  /** `replied` hears the status of the handshake, if there is one. */
  async tunnel(
    call: ProxyCall,
    socket: Duplex,
    head: Buffer,
    replied: (status?: number) => void,
  ): Promise<void> {
    const verdict = await this.#judge(call, socket);
    if (!('kind' in verdict))
      return this.#forwarder.upgrade(call.request, socket, head, verdict, replied);
    answerAndClose(socket, verdict);
    replied(verdict.status);
  }

  drain(): void {
    this.#traffic.drain();
  }

  async close(): Promise<void> {
    this.#unsubscribe();
    this.#forwarder.close();
    await this.#traffic.close();
  }

  /** Never rejects. */
  async #judge(
    { request, address, requestId }: ProxyCall,
    client: ServerResponse | Duplex,
  ): Promise<Exchange | Answer> {
    const { log, config } = this.#parts;
    const verdict = await this.#admission
      .admit({ request, address, gone: () => whenGone(client) })
      .catch((error: unknown) => answerOf(errorToShow(error, log, requestId)));

    const rules = {
      requestId,
      origin: request.headers.origin,
      prefix: address.prefix,
      isolates: config.server.console_enabled,
    };
    const dress = (answer: Answer): Answer => ({
      ...answer,
      headers: withOwnHeaders(answer.headers, rules),
    });
    if ('kind' in verdict) return dress(verdict);
    this.#instances.set(address.id, verdict.target.instance);
    return {
      ...verdict,
      explain: (failure) => dress(verdict.explain(failure)),
      rewriteResponse: (headers) => rewriteResponse(headers, rules),
    };
  }
}
