import { messageOf, type Logger } from '../logger.ts';
import { authority } from '../route.ts';
import type { Exchange, UpstreamFailure } from './exchange.ts';
import type { Framing } from './framing.ts';
import { requestHeaders, responseHeaders, responseTrailers } from './header-rules.ts';
import type { HeaderPolicy } from './header-rules.ts';
import type { ForwardLimits } from './limits.ts';
import { sendAnswer, type Reply } from './reply.ts';
import type { RequestBody } from './request-body.ts';
import { isRepeatable, type Request } from './request.ts';
import { checkResponse, headBytes, reusableForMs, type ResponseHead } from './response.ts';
import type { Outgoing, ResponseSink, SendFailure, Upgrade, Upstream } from './upstream.ts';
import type { Upstreams } from './upstreams.ts';
import type { Wire } from './wire.ts';

export interface ForwardingContext {
  readonly limits: ForwardLimits;
  readonly policy: HeaderPolicy;
  readonly upstreams: Upstreams;
  readonly log: Logger;
}

export interface ClientSide {
  readonly request: Request;
  readonly reply: Reply;
  readonly body?: RequestBody | undefined;
  readonly upgrade?: Upgrade & {
    /** Takes over the sandbox's wire, and the duty to call `done`. */
    open(sandbox: Wire, accepted: ResponseHead, fields: string[]): void;
  };
}

/** The life of one request on the standard path: connect, send, relay the response, let go. */
export class Forwarding implements ResponseSink {
  readonly #context: ForwardingContext;
  readonly #exchange: Exchange;
  readonly #client: ClientSide;
  #outgoing: Outgoing | undefined;
  #upstream: Upstream | undefined;
  #phase: 'waiting' | 'responding' | 'responded' | 'over' = 'waiting';
  #reused = false;
  #halfClosed = false;
  #reusableForMs = 0;
  #interimBytes = 0;
  #headTimer: NodeJS.Timeout | undefined;

  constructor(context: ForwardingContext, exchange: Exchange, client: ClientSide) {
    this.#context = context;
    this.#exchange = exchange;
    this.#client = client;
  }

  /** Whether the request's body is still going to a sandbox that has finished its response. */
  get outlivesResponse(): boolean {
    return this.#phase === 'responded';
  }

  start(): void {
    if (this.#phase === 'over') return;
    const { request, body, upgrade } = this.#client;
    const { target, path } = this.#exchange;
    const outgoing = (this.#outgoing = {
      method: request.head.method,
      path,
      fields: requestHeaders(request, this.#context.policy, authority(target.host, target.port)),
      framing: request.framing,
      body: body?.inHand(request),
      upgrade,
    });
    this.#upstream = this.#context.upstreams.takeIdle(target, outgoing);
    this.#reused = this.#upstream !== undefined;
    if (this.#reused) this.#send(outgoing);
    else this.#connect(outgoing);
  }

  /** The client can take more of the response. */
  resume(): void {
    this.#upstream?.resume();
  }

  /** The client has finished sending, or has gone: only the sandbox can say what that means. */
  halfClose(): void {
    this.#halfClosed = true;
    this.#reusableForMs = 0;
    if (this.#upstream?.wire.socket.connecting === false) this.#upstream.wire.end();
    else this.#fail('reset');
  }

  /** Ends the exchange, and with it the connection to the sandbox. */
  cancel(): void {
    if (this.#phase === 'over') return;
    this.#letGo()?.destroy();
    this.#exchange.done();
  }

  onRequestSent(): void {
    const { responseHeadTimeoutMs } = this.#context.limits;
    if (responseHeadTimeoutMs === 0 || this.#phase !== 'waiting') return;
    this.#headTimer ??= setTimeout(() => this.#fail('timeout'), responseHeadTimeoutMs);
  }

  onHead(head: ResponseHead): void {
    if (this.#phase !== 'waiting') return;
    const { method } = this.#client.request.head;
    const framing = checkResponse(method, head, this.#context.limits);
    if (framing === undefined || head.status === 101) return this.#fail('bad-response');
    if (this.#client.reply.gone) return this.cancel();
    try {
      if (head.status < 200) return this.#relayInterim(head, framing);
      this.#client.reply.begin({ ...head, rawHeaders: this.#finalFields(head, framing) }, framing);
    } catch (error) {
      this.#context.log.debug(`cannot relay a response: ${messageOf(error)}`);
      return this.#fail('bad-response');
    }
    clearTimeout(this.#headTimer);
    this.#phase = 'responding';
    if (!this.#halfClosed) this.#reusableForMs = reusableForMs(method, head);
    // Complete already, though undici would wait for the length that a 304 mentions.
    if (framing.body === 0) this.onComplete([]);
  }

  onBody(chunk: Buffer): boolean {
    return this.#phase !== 'responding' || this.#client.reply.write(chunk);
  }

  onComplete(rawTrailers: string[]): void {
    if (this.#phase !== 'responding') return;
    if (rawTrailers.length > 2 * this.#context.limits.maxHeaders) return this.#fail('bad-response');
    this.#phase = 'responded';
    this.#client.reply.end(responseTrailers(rawTrailers));
    if (this.#reusableForMs === 0 && this.#outgoing?.framing.body === 0) this.cancel();
  }

  onReusable(): void {
    if (this.#phase !== 'responded') return this.cancel();
    const upstream = this.#letGo();
    if (upstream) this.#context.upstreams.release(upstream, this.#reusableForMs);
    this.#exchange.done();
  }

  onUpgrade(head: ResponseHead): void {
    if (this.#phase !== 'waiting') return;
    const { upgrade, request } = this.#client;
    const framing = checkResponse(request.head.method, head, this.#context.limits);
    if (upgrade === undefined || framing === undefined) return this.#fail('bad-response');
    const upstream = this.#letGo();
    if (upstream) upgrade.open(upstream.wire, head, this.#finalFields(head, framing));
  }

  onFailure(failure: SendFailure): void {
    const stale = failure === 'unsent' || failure === 'unanswered';
    const safe = failure === 'unsent' || isRepeatable(this.#client.request);
    const wanted = this.#phase === 'waiting' && !this.#halfClosed;
    if (!(stale && safe && wanted && this.#reused && this.#outgoing)) {
      return this.#fail(stale ? 'reset' : failure);
    }
    this.#reused = false;
    this.#upstream?.destroy();
    this.#connect(this.#outgoing);
  }

  #connect(outgoing: Outgoing): void {
    this.#upstream = this.#context.upstreams.open(this.#exchange.target, outgoing, (failure) =>
      failure === undefined ? this.#send(outgoing) : this.#fail(failure),
    );
  }

  #send(outgoing: Outgoing): void {
    try {
      this.#upstream?.send(outgoing, this);
    } catch (error) {
      this.#context.log.warn(`cannot send a request: ${messageOf(error)}`);
      this.#fail('reset');
    }
  }

  /** Nothing holds interim responses back for a slow client, so together they get one head's room. */
  #relayInterim(head: ResponseHead, framing: Framing): void {
    this.#interimBytes += headBytes(head);
    if (this.#interimBytes > this.#context.limits.maxHeadBytes) return;
    const rawHeaders = responseHeaders(head, framing, this.#context.policy);
    this.#client.reply.interim({ ...head, rawHeaders });
  }

  #finalFields(head: ResponseHead, framing: Framing): string[] {
    const fields = responseHeaders(head, framing, this.#context.policy);
    return this.#exchange.rewriteResponse?.(fields, head.status) ?? fields;
  }

  #fail(failure: UpstreamFailure): void {
    const { reply } = this.#client;
    const unanswered = this.#phase === 'waiting';
    if (reply.gone) return this.cancel();
    // A sandbox that hangs up on a half-closed client has not failed, and is not reported.
    if (this.#phase === 'responding' || (unanswered && this.#halfClosed)) reply.abort();
    else if (unanswered) sendAnswer(reply, this.#exchange.explain(failure));
    this.cancel();
  }

  #letGo(): Upstream | undefined {
    const upstream = this.#upstream;
    this.#phase = 'over';
    this.#upstream = undefined;
    clearTimeout(this.#headTimer);
    this.#client.body?.discard();
    return upstream;
  }
}
