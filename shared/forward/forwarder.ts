import type { IncomingMessage } from 'node:http';
import type { Socket } from 'node:net';
import type { Duplex } from 'node:stream';
import type { Logger } from '../logger.ts';
import { answerAndClose } from './answer.ts';
import type { OwnListeners } from './connector.ts';
import type { Answer, Exchange } from './exchange.ts';
import { fieldValue } from './fields.ts';
import { Forwarding, type ForwardingContext } from './forwarding.ts';
import { headerPolicy, type HeaderOptions, type HeaderPolicy } from './header-rules.ts';
import { DEFAULT_FORWARD_LIMITS, type ForwardLimits } from './limits.ts';
import { replyOn, sendAnswer, type NodeResponse } from './reply.ts';
import { RequestBody } from './request-body.ts';
import { readRequest, type NodeRequest, type Refusal } from './request.ts';
import { Tunnel } from './tunnel.ts';
import { UpgradingClient } from './upgrading-client.ts';
import { isWebSocket } from './upstream.ts';
import { Upstreams } from './upstreams.ts';
import { Wire } from './wire.ts';

export interface ForwarderOptions extends HeaderOptions, OwnListeners {
  log: Logger;
  limits?: Partial<ForwardLimits>;
  /** Words the refusal of a request that no sandbox may be sent. Plain text by default. */
  refuse?: (refusal: Refusal) => Answer;
}

/**
 * Relays requests that Node's HTTP servers have read. Both methods may be called after the client
 * has gone, never throw, and call the exchange's `done` exactly once.
 */
export class Forwarder {
  readonly policy: HeaderPolicy;
  readonly #context: ForwardingContext;
  readonly #refuse: (refusal: Refusal) => Answer;
  readonly #tunnels = new Set<Tunnel>();

  constructor(options: ForwarderOptions) {
    const limits = { ...DEFAULT_FORWARD_LIMITS, ...options.limits };
    const upstreams = new Upstreams(limits, options);
    this.policy = headerPolicy(options);
    this.#context = { limits, upstreams, policy: this.policy, log: options.log };
    this.#refuse = options.refuse ?? inPlainText;
  }

  /** Pools of idle connections. Falls to zero a few seconds after the last request. */
  get pools(): number {
    return this.#context.upstreams.pools;
  }

  /** `req`'s body must be unread. Pass `request` if you have read it already. */
  forward(
    req: NodeRequest,
    res: NodeResponse,
    exchange: Exchange,
    request = readRequest(req, this.#context.limits),
  ): Pick<Forwarding, 'halfClose'> | undefined {
    const reply = replyOn(res);
    if (reply.gone || request.kind === 'refusal') {
      if (!reply.gone && request.kind === 'refusal') sendAnswer(reply, this.#refuse(request));
      exchange.done();
      return undefined;
    }
    const body = request.framing.body === 0 ? undefined : new RequestBody(req, this.policy);
    const forwarding = new Forwarding(this.#context, exchange, { request, reply, body });
    res.on('drain', () => forwarding.resume());
    res.on('close', () => {
      if (!forwarding.outlivesResponse) forwarding.cancel();
      else body?.whenCutShort(() => forwarding.cancel());
    });
    if (request.expectsContinue) reply.sendContinue();
    // A body that came with its head is parsed just after it.
    if (body) setImmediate(() => forwarding.start());
    else forwarding.start();
    return forwarding;
  }

  /** For an offer that `declineUpgrade` let through. `replied` hears the status, if there is one. */
  upgrade(
    req: IncomingMessage,
    socket: Duplex,
    head: Buffer,
    exchange: Exchange,
    replied?: (status: number | undefined) => void,
  ): void {
    const request = readRequest(req, this.#context.limits);
    if (request.kind === 'refusal' || !socket.readable || !socket.writable) {
      if (request.kind === 'refusal') answerAndClose(socket, this.#refuse(request));
      else socket.destroy();
      replied?.(request.kind === 'refusal' ? request.status : undefined);
      return exchange.done();
    }
    const wire = Wire.of(socket as Socket);
    const client = new UpgradingClient(req, wire, head);
    const { res } = client;
    const offer = { protocols: fieldValue(req.rawHeaders, 'upgrade') ?? '', client: wire };
    const forwarding = new Forwarding(this.#context, exchange, {
      request,
      reply: replyOn(res),
      upgrade: {
        ...offer,
        open: (sandbox, accepted, fields) => {
          client.accept(sandbox, accepted, fields);
          replied?.(accepted.status);
          this.#openTunnel(wire, sandbox, !isWebSocket(request.head.method, offer), exchange);
        },
      },
    });
    res.on('drain', () => forwarding.resume());
    res.on('close', () => {
      replied?.(res.headersSent ? res.statusCode : undefined);
      forwarding.cancel();
    });
    forwarding.start();
  }

  /** Closes the idle connections to a sandbox instance. */
  evict(instance: string): void {
    this.#context.upstreams.evict(instance);
  }

  /** Closes idle connections and tunnels. Requests end with their clients' connections. */
  close(): void {
    this.#context.upstreams.clear();
    for (const tunnel of this.#tunnels) tunnel.destroy();
  }

  /** A method of its own, so that a long-lived tunnel's closure holds nothing of its handshake. */
  #openTunnel(client: Wire, sandbox: Wire, keepsHalfOpen: boolean, exchange: Exchange): void {
    const tunnel = new Tunnel(client, sandbox, keepsHalfOpen, () => {
      this.#tunnels.delete(tunnel);
      exchange.done();
    });
    this.#tunnels.add(tunnel);
  }
}

function inPlainText({ status, reason }: Refusal): Answer {
  const headers = ['Content-Type', 'text/plain; charset=utf-8'];
  return { kind: 'answer', status, headers, body: `${reason}\n` };
}
