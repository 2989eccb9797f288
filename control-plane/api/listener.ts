import { randomBytes } from 'node:crypto';
import {
  createServer,
  type IncomingMessage,
  type RequestListener,
  type Server,
  type ServerResponse,
} from 'node:http';
import type { Duplex } from 'node:stream';
import { Gauge } from 'prom-client';
import { answerAndClose } from '../../shared/forward/answer.ts';
import { replyOn, sendAnswer } from '../../shared/forward/reply.ts';
import { declineUpgrade } from '../../shared/forward/upgrade-offer.ts';
import type { Config } from '../config/schema.ts';
import type { ApiError } from '../errors.ts';
import { presentedKey, refusalOf } from './access.ts';
import { Connections } from './connections.ts';
import { answerOf } from './error-replies.ts';
import { apiError } from './errors.ts';
import type { ApiParts } from './parts.ts';
import { parseProxyUrl } from './proxy/address.ts';
import { ProxyRoute } from './proxy/proxy.ts';
import { openRequestLog, type RequestLog } from './request-log.ts';

export const REQUEST_ID_HEADER = 'x-request-id';

/** The HTTP server: limits on heads, request ids, and the turn-off to the proxy route. */
export class Listener {
  readonly #config: Config;
  readonly #server: Server;
  readonly #requests: RequestLog;
  readonly #proxy: ProxyRoute;
  readonly #connections: Connections;

  constructor(parts: ApiParts) {
    const { limits, server } = (this.#config = parts.config);
    this.#requests = openRequestLog(parts);
    this.#proxy = new ProxyRoute(parts);
    const headersTimeout = Math.ceil(limits.head_timeout_seconds * 1000);
    this.#server = createServer({
      maxHeaderSize: limits.head_bytes,
      headersTimeout,
      connectionsCheckingInterval: Math.min(headersTimeout, 1000),
      // An upload through the proxy route may take any time.
      requestTimeout: 0,
      // Node's own refusal has no body.
      requireHostHeader: false,
      keepAliveTimeout: Math.ceil(server.timeout_keep_alive * 1000),
      keepAlive: true,
      keepAliveInitialDelay: 30_000,
    });
    // Node drops the headers past its count without a word. One more than ours shows the excess.
    this.#server.maxHeadersCount = limits.header_count + 1;

    const connections = (this.#connections = new Connections(this.#server));
    new Gauge({
      name: 'opensandbox_server_open_connections',
      help: 'Client connections that are open.',
      registers: [parts.registry],
      collect() {
        this.set(connections.size);
      },
    });
  }

  serve(handleApi: RequestListener): Server {
    return this.#server
      .on('request', (request, response) => this.#onRequest(request, response, handleApi))
      .on('checkContinue', (request, response) => this.#onRequest(request, response, handleApi))
      .on('upgrade', (request, socket, head) => this.#onUpgrade(request, socket, head));
  }

  /** For bytes that never became a request. */
  refuseMalformed({ code }: { code: string }, socket: Duplex): void {
    // Node's own mark of a response in progress, into which nothing else may be written.
    const response = (socket as { _httpMessage?: ServerResponse | null })._httpMessage;
    if (socket.writableEnded) return;
    if (code === 'ECONNRESET' || response?.headersSent) return void socket.destroy();
    let error = apiError('GENERAL::BAD_REQUEST', 'The request is not valid HTTP/1.1.');
    if (code === 'HPE_HEADER_OVERFLOW') error = this.#headTooLarge();
    if (code === 'ERR_HTTP_REQUEST_TIMEOUT') {
      error = apiError('GENERAL::REQUEST_TIMEOUT', 'The head of the request came too slowly.');
    }
    refuse(socket, error, newRequestId());
  }

  drain(): void {
    this.#proxy.drain();
    this.#connections.drain(this.#config.server.timeout_graceful_shutdown * 1000);
  }

  async close(): Promise<void> {
    await this.#proxy.close();
    await this.#requests.close();
  }

  #onRequest(request: IncomingMessage, response: ServerResponse, handleApi: RequestListener): void {
    this.#connections.watch(response);
    const requestId = identify(request);
    const address = isPreflight(request) ? undefined : parseProxyUrl(request.url ?? '');
    const finish = this.#requests.begin(address ? 'proxy' : 'api', request, requestId);
    response.once('close', () => finish(response.headersSent ? response.statusCode : undefined));
    if (address !== undefined)
      return void this.#proxy.relay({ request, address, requestId }, response);

    response.setHeader(REQUEST_ID_HEADER, requestId);
    const fault = this.#faultOf(request);
    if (fault !== undefined) return sendAnswer(replyOn(response), answerOf(fault));
    // The proxy route asks for a body only once the request is admitted. The API's bodies are small.
    if (request.headers.expect !== undefined && request.httpVersion === '1.1')
      response.writeContinue();
    handleApi(request, response);
  }

  #onUpgrade(request: IncomingMessage, socket: Duplex, head: Buffer): void {
    if (declineUpgrade(this.#server, request, socket, head)) return;
    const requestId = identify(request);
    const address = parseProxyUrl(request.url ?? '');
    if (address === undefined) {
      const refusal =
        refusalOf(presentedKey(request.headers), this.#config.server.api_key) ??
        apiError('GENERAL::NOT_FOUND', 'Only the proxy route takes an upgrade.');
      return refuse(socket, refusal, requestId);
    }
    const finish = this.#requests.begin('proxy', request, requestId);
    void this.#proxy.tunnel({ request, address, requestId }, socket, head, finish);
  }

  /** The forwarder makes the same checks of proxied requests. */
  #faultOf({ rawHeaders, headers, httpVersion }: IncomingMessage): ApiError | undefined {
    if (rawHeaders.length / 2 > this.#config.limits.header_count) return this.#headTooLarge();
    if (headers.host !== undefined || httpVersion !== '1.1') return undefined;
    return apiError('GENERAL::BAD_REQUEST', 'The Host header is missing.');
  }

  #headTooLarge(): ApiError {
    const { head_bytes: bytes, header_count: count } = this.#config.limits;
    return apiError(
      'GENERAL::HEAD_TOO_LARGE',
      `A head may have ${bytes} bytes and ${count} headers.`,
    );
  }
}

/** The client's own id, or a new one. It is left in the parsed headers, where Fastify looks. */
function identify({ headers }: IncomingMessage): string {
  const given = String(headers[REQUEST_ID_HEADER] ?? '');
  const id = /^[ -~]{1,256}$/.test(given) ? given : newRequestId();
  headers[REQUEST_ID_HEADER] = id;
  return id;
}

function newRequestId(): string {
  return randomBytes(16).toString('hex');
}

function refuse(socket: Duplex, error: ApiError, requestId: string): void {
  const answer = answerOf(error);
  answerAndClose(socket, { ...answer, headers: [...answer.headers, REQUEST_ID_HEADER, requestId] });
}

/** A browser sends no key with these, so they are answered here, on the proxy route too. */
function isPreflight({ method, headers }: IncomingMessage): boolean {
  return (
    method === 'OPTIONS' && 'access-control-request-method' in headers && !presentedKey(headers)
  );
}
