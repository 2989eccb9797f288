import type { Target } from '../route.ts';
import { connect, type OwnListeners } from './connector.ts';
import type { UpstreamFailure } from './exchange.ts';
import { fieldValue } from './fields.ts';
import { IdlePool } from './idle-pool.ts';
import type { ForwardLimits } from './limits.ts';
import { StreamingUpstream } from './streaming-upstream.ts';
import { UndiciUpstream } from './undici-upstream.ts';
import { isWebSocket, type Outgoing, type Upstream } from './upstream.ts';
import { WebSocketUpstream } from './websocket-upstream.ts';

/** No pool gives out this ticket. */
const NEVER_POOLED = 0;

/** Chooses the library for a request, and keeps the idle connections of each. */
export class Upstreams {
  readonly #undici = new IdlePool<Upstream>();
  readonly #streaming = new IdlePool<Upstream>();
  readonly #limits: ForwardLimits;
  readonly #own: OwnListeners;

  constructor(limits: ForwardLimits, own: OwnListeners) {
    this.#limits = limits;
    this.#own = own;
  }

  get pools(): number {
    return this.#undici.size + this.#streaming.size;
  }

  takeIdle(target: Target, request: Outgoing): Upstream | undefined {
    if (request.upgrade !== undefined) return undefined;
    return (suitsUndici(request) ? this.#undici : this.#streaming).take(target);
  }

  /** As `connect`: nothing may be sent before `settled`. */
  open(target: Target, request: Outgoing, settled: (failure?: UpstreamFailure) => void): Upstream {
    const limits = this.#limits;
    const wire = connect(target, limits.connectTimeoutMs, this.#own, settled);
    const { method, upgrade } = request;
    if (upgrade !== undefined) {
      const Kind = isWebSocket(method, upgrade) ? WebSocketUpstream : UndiciUpstream;
      return new Kind(target, NEVER_POOLED, wire, limits);
    }
    return suitsUndici(request)
      ? new UndiciUpstream(target, this.#undici.ticketFor(target), wire, limits)
      : new StreamingUpstream(target, this.#streaming.ticketFor(target), wire, limits);
  }

  release(upstream: Upstream, forMs: number): void {
    (upstream instanceof UndiciUpstream ? this.#undici : this.#streaming).put(upstream, forMs);
  }

  evict(instance: string): void {
    this.#undici.evict(instance);
    this.#streaming.evict(instance);
  }

  clear(): void {
    this.#undici.clear();
    this.#streaming.clear();
  }
}

/** Whether undici would send the request as it came. */
function suitsUndici({ method, path, fields, body }: Outgoing): boolean {
  if (!path.startsWith('/')) return false;
  if (body !== undefined) return Buffer.isBuffer(body);
  // On any other method it drops `Content-Length: 0`, without which some servers answer 411.
  return /^(POST|PUT|PATCH)$/.test(method) || fieldValue(fields, 'content-length') === undefined;
}
