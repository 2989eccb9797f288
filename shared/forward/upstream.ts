import type { Target } from '../route.ts';
import type { Framing } from './framing.ts';
import type { Poolable } from './idle-pool.ts';
import type { ForwardLimits } from './limits.ts';
import type { ResponseHead } from './response.ts';
import type { Wire } from './wire.ts';

/** A request as a sandbox is to get it. */
export interface Outgoing {
  readonly method: string;
  readonly path: string;
  /** Without `Connection`, `Upgrade` and `Transfer-Encoding`. */
  readonly fields: string[];
  readonly framing: Framing;
  /** The whole body, or the stream of it. */
  readonly body: Buffer | BodyStream | undefined;
  readonly upgrade: Upgrade | undefined;
}

export interface Upgrade {
  /** The client's `Upgrade` header. */
  readonly protocols: string;
  readonly client: Wire;
}

export function isWebSocket(method: string, { protocols }: Upgrade): boolean {
  return method === 'GET' && protocols.toLowerCase() === 'websocket';
}

export interface BodyStream {
  /** `write` returns false to stop the body until `resume`. `end` is called only for a whole body. */
  flowTo(write: (chunk: Buffer) => boolean, end: (trailers: string[]) => void): void;
  resume(): void;
}

/** How a request failed: `unsent` and `unanswered` are what a stale pooled connection does. */
export type SendFailure = 'unsent' | 'unanswered' | 'reset' | 'bad-response';

/** Hears what becomes of one request. Once it has destroyed the upstream, it ignores the rest. */
export interface ResponseSink {
  onRequestSent(): void;
  /** Interim heads too. */
  onHead(head: ResponseHead): void;
  /** Returns false to stop the body until `Upstream.resume`. */
  onBody(chunk: Buffer): boolean;
  onComplete(rawTrailers: string[]): void;
  /** Both messages are over, and the connection could carry another request. */
  onReusable(): void;
  /** The wire is now the sink's. */
  onUpgrade(head: ResponseHead): void;
  /** Also when the connection ends after a complete response, without being reusable. */
  onFailure(failure: SendFailure): void;
}

/** One connection to a sandbox, with the library that speaks on it. One request at a time. */
export abstract class Upstream implements Poolable {
  readonly target: Target;
  readonly ticket: number;
  readonly wire: Wire;
  protected readonly limits: ForwardLimits;
  idleUntil = 0;

  constructor(target: Target, ticket: number, wire: Wire, limits: ForwardLimits) {
    this.target = target;
    this.ticket = ticket;
    this.wire = wire;
    this.limits = limits;
  }

  get usable(): boolean {
    const { socket } = this.wire;
    return socket.readable && socket.writable && socket.readableLength === 0;
  }

  destroy(): void {
    this.wire.destroy();
  }

  abstract send(request: Outgoing, sink: ResponseSink): void;
  abstract resume(): void;
}
