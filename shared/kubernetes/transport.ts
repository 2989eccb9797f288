import http, { type IncomingMessage } from 'node:http';
import https, { type RequestOptions } from 'node:https';
import type { KubeConfig } from '@kubernetes/client-node';

export interface ApiRequest {
  readonly method: string;
  /** With its query. */
  readonly path: string;
  readonly body?: string;
  readonly contentType?: string;
  readonly signal: AbortSignal;
}

/** Shorter than the idle limits of the API server and of the load balancers before it. */
const IDLE_SOCKET_MS = 30_000;

/**
 * HTTP to the API server. The library supplies credentials and TLS settings; its own requests
 * would open a connection each, and can be neither cancelled nor given a deadline.
 */
export class Transport {
  readonly server: URL;
  readonly #config: KubeConfig;
  readonly #protocol: typeof http | typeof https;
  readonly #agent: http.Agent;
  #closed = false;

  constructor(config: KubeConfig, skipTlsVerify: boolean) {
    const cluster = config.getCurrentCluster();
    if (!cluster) throw new Error('The kubeconfig has no current cluster');
    this.server = new URL(cluster.server);
    this.#protocol = this.server.protocol === 'http:' ? http : https;
    this.#agent = new this.#protocol.Agent({ keepAlive: true, timeout: IDLE_SOCKET_MS });

    // The library refuses plain HTTP (`kubectl proxy`) unless told to skip TLS checks, and
    // applies no CA without a user.
    const skipTLSVerify = skipTlsVerify || cluster.skipTLSVerify || this.#protocol === http;
    const user = config.getCurrentUser() ?? { name: 'anonymous' };
    config.loadFromClusterAndUser({ ...cluster, skipTLSVerify }, user);
    this.#config = config;
  }

  /** Resolves when the head of the response has come. */
  async send({ method, path, body, contentType, signal }: ApiRequest): Promise<IncomingMessage> {
    const options = await this.#credentials(signal);
    const url = this.server.href.replace(/\/$/, '') + path;
    const headers = {
      ...options.headers,
      accept: 'application/json, */*',
      'user-agent': 'opensandbox-edge',
      ...(body !== undefined && {
        'content-type': contentType,
        'content-length': Buffer.byteLength(body),
      }),
    };
    return new Promise((resolve, reject) => {
      const attempt = (): void => {
        let answered = false;
        const request = this.#protocol.request(url, { ...options, method, headers, signal });
        request.on('response', (response) => {
          answered = true;
          resolve(response);
        });
        request.on('error', (error) => {
          // The other side may have closed a kept connection just as it was used.
          const mayRepeat = request.reusedSocket && method === 'GET' && !answered;
          if (mayRepeat && !signal.aborted && !this.#closed) attempt();
          else reject(error);
        });
        request.end(body);
      };
      attempt();
    });
  }

  close(): void {
    this.#closed = true;
    this.#agent.destroy();
  }

  /** Asked for each request, since tokens and certificates rotate. A plug-in that gives them can hang. */
  async #credentials(signal: AbortSignal): Promise<RequestOptions & { headers: object }> {
    signal.throwIfAborted();
    const options: RequestOptions & { headers: Record<string, string> } = { headers: {} };
    await new Promise<void>((resolve, reject) => {
      signal.addEventListener('abort', () => reject(signal.reason as Error));
      this.#config.applyToHTTPSOptions(options).then(resolve, reject);
    });
    // A token file usually ends in a line break.
    options.headers.Authorization &&= options.headers.Authorization.trim();
    if (this.#config.getCurrentCluster()?.proxyUrl === undefined) options.agent = this.#agent;
    return options;
  }
}
