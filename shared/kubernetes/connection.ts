import type { IncomingMessage } from 'node:http';
import { text } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';
import { messageOf } from '../logger.ts';
import { KubernetesError, refusalOf, unreachable, type Call } from './errors.ts';
import { loadKubeconfig } from './kubeconfig.ts';
import { apiVersionOf } from './resources.ts';
import { TokenBucket } from './token-bucket.ts';
import { Transport } from './transport.ts';

export interface ConnectionOptions {
  /** A file's path. */
  readonly kubeconfig?: string | undefined;
  readonly skipTlsVerify?: boolean;
  readonly readLimit?: RateLimit;
  readonly writeLimit?: RateLimit;
  /** For one call, waiting its turn included. */
  readonly timeoutMs?: number;
}

/** A `qps` of 0 is no limit, and a `burst` of 0 is the same as `qps`. */
export interface RateLimit {
  readonly qps: number;
  readonly burst: number;
}

export type Query = Record<string, string | number | boolean | undefined>;

const DEFAULT_TIMEOUT_MS = 15_000;

const METHODS: Record<Call['verb'], string> = {
  get: 'GET',
  list: 'GET',
  watch: 'GET',
  create: 'POST',
  patch: 'PATCH',
  delete: 'DELETE',
};

/** Makes calls within a rate and a deadline. Every failure is a `KubernetesError`. */
export class Connection {
  /** Of the kubeconfig's context, or of the pod. */
  readonly namespace: string | undefined;
  readonly #transport: Transport;
  readonly #reads: TokenBucket | undefined;
  readonly #writes: TokenBucket | undefined;
  readonly #timeoutMs: number;

  static async open(options: ConnectionOptions): Promise<Connection> {
    const config = await loadKubeconfig(options.kubeconfig);
    const namespace = config.getContextObject(config.currentContext)?.namespace?.trim();
    const transport = new Transport(config, options.skipTlsVerify ?? false);
    return new Connection(transport, namespace, options);
  }

  private constructor(
    transport: Transport,
    namespace: string | undefined,
    options: ConnectionOptions,
  ) {
    this.namespace = namespace;
    this.#transport = transport;
    this.#reads = bucketFor(options.readLimit);
    this.#writes = bucketFor(options.writeLimit);
    this.#timeoutMs = options.timeoutMs ?? DEFAULT_TIMEOUT_MS;
  }

  get server(): string {
    return this.#transport.server.origin;
  }

  /** Resolves to the body of a success. */
  async call(call: Call, query: Query = {}, body?: object): Promise<string> {
    const deadline = performance.now() + this.#timeoutMs;
    const signal = AbortSignal.timeout(this.#timeoutMs);
    try {
      await this.#takeTurn(call);
      for (;;) {
        const response = await this.#send(call, query, signal, body);
        const answer = await text(response);
        const status = response.statusCode ?? 0;
        if (status < 300) return answer;
        // A call that was turned away for load has had no effect, whatever its verb.
        const retryMs = (Number(response.headers['retry-after']) || 1) * 1000;
        if (status !== 429 || performance.now() + retryMs >= deadline) {
          throw refusalOf(call, status, answer);
        }
        await sleep(retryMs);
      }
    } catch (error) {
      throw this.#explain(call, signal.aborted ? `timed out after ${this.#timeoutMs} ms` : error);
    }
  }

  /** Resolves to a success whose body is still to come. Only `signal` limits how long that takes. */
  async stream(call: Call, query: Query, signal: AbortSignal): Promise<IncomingMessage> {
    try {
      const response = await this.#send(call, query, signal);
      if (response.statusCode === 200) return response;
      throw refusalOf(call, response.statusCode ?? 0, await text(response));
    } catch (error) {
      throw this.#explain(call, error);
    }
  }

  close(): void {
    this.#transport.close();
  }

  async #takeTurn({ verb }: Call): Promise<void> {
    const kind = METHODS[verb] === 'GET' ? 'read' : 'write';
    const bucket = kind === 'read' ? this.#reads : this.#writes;
    // Half the time is kept for the call itself.
    const waitMs = bucket === undefined ? 0 : bucket.reserve(this.#timeoutMs / 2);
    if (waitMs === undefined) {
      const message = `Too many calls are waiting for the Kubernetes ${kind}_qps limit`;
      throw new KubernetesError(429, 'TooManyRequests', message);
    }
    if (waitMs > 0) await sleep(waitMs);
  }

  #send(call: Call, query: Query, signal: AbortSignal, body?: object): Promise<IncomingMessage> {
    return this.#transport.send({
      method: METHODS[call.verb],
      path: pathOf(call, query),
      body: body && JSON.stringify(body),
      contentType: call.verb === 'patch' ? 'application/merge-patch+json' : 'application/json',
      signal,
    });
  }

  #explain(call: Call, error: unknown): KubernetesError {
    if (error instanceof KubernetesError) return error;
    return unreachable(call, this.server, messageOf(error));
  }
}

function bucketFor(limit: RateLimit | undefined): TokenBucket | undefined {
  const { qps = 0, burst = 0 } = limit ?? {};
  return qps > 0 ? new TokenBucket(qps, burst || qps) : undefined;
}

function pathOf({ resource, namespace, name, subresource }: Call, query: Query): string {
  // Ids come from users. These names would address the collection, or something above it.
  if (name !== undefined && /^\.{0,2}$|[/%]/.test(name)) {
    throw new KubernetesError(404, 'NotFound', `No ${resource.kind} can have such a name`);
  }
  const scope = namespace === undefined ? [] : ['namespaces', namespace];
  const segments = [...scope, resource.plural, name, subresource]
    .filter((segment) => segment !== undefined)
    .map(encodeURIComponent);
  const search = new URLSearchParams();
  for (const [key, value] of Object.entries(query)) {
    if (value !== undefined) search.set(key, String(value));
  }
  const root = `/${resource.group === '' ? 'api' : 'apis'}/${apiVersionOf(resource)}`;
  return `${root}/${segments.join('/')}${search.size === 0 ? '' : `?${search.toString()}`}`;
}
