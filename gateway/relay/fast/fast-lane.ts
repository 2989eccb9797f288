import { checkRequest, refusal, type Request } from '../../../shared/forward/request.ts';
import type { ClientConnection } from '../client-connection.ts';
import { startTime } from '../context.ts';
import type { Lane } from '../lane.ts';
import { FastExchange, type FastContext } from './fast-exchange.ts';
import { MessageParser } from './llhttp.ts';

/**
 * Relays plain HTTP/1.1 from socket to socket, without request, response or stream objects. It
 * declines upgrades, other versions, verdicts that must wait, and every head that is to be refused.
 */
export class FastLane implements Lane {
  readonly #context: FastContext;
  readonly #client: ClientConnection;
  readonly #parser: MessageParser;
  #request: Request | undefined;
  #exchange: FastExchange | undefined;

  constructor(context: FastContext, client: ClientConnection) {
    const { limits } = context.relay;
    const { peer, tls } = client;
    this.#context = context;
    this.#client = client;
    this.#parser = new MessageParser('REQUEST', limits.maxHeadBytes, (parser) => {
      const { method, url, rawHeaders } = parser;
      const plain = parser.http11 && !parser.upgrade && method !== '';
      const checked = checkRequest({ method, url, rawHeaders, peer, tls }, '1.1', limits);
      this.#request = plain && checked.kind === 'request' ? checked : undefined;
      return this.#request?.framing.body === 'chunked';
    });
  }

  get responding(): boolean {
    return this.#exchange !== undefined && this.#exchange.status !== 0;
  }

  readHead(piece: Buffer, last: boolean): boolean {
    const parser = this.#parser;
    if (!parser.execute(piece) || parser.hasHead !== last) return this.#decline();
    if (!last) return true;
    parser.hasHead = false;
    const request = this.#request;
    if (request === undefined) return this.#decline();

    const started = startTime(this.#context.relay);
    const verdict = this.#context.relay.decide(request.head);
    if (verdict.kind === 'wait') return this.#decline();
    this.#client.beginRequest(request.framing);
    const exchange = new FastExchange(
      this.#context,
      this.#client,
      request,
      parser.keepAlive,
      started,
    );
    this.#exchange = exchange;
    exchange.start(verdict);
    return true;
  }

  readBody(piece: Buffer, atBoundary: boolean): boolean {
    const parser = this.#parser;
    const exchange = this.#exchange;
    if (!parser.inBody) {
      exchange?.writeBody(piece);
      if (atBoundary) exchange?.endBody([]);
      return atBoundary;
    }
    const valid = parser.execute(piece);
    for (const data of parser.chunks) exchange?.writeBody(data);
    parser.chunks.length = 0;
    if (!valid) this.#client.refuse(refusal(400, 'malformed request: invalid chunked body'));
    if (!valid || parser.inBody) return false;
    exchange?.endBody(parser.takeTrailers());
    return true;
  }

  onDrain(): void {
    this.#exchange?.onClientDrain();
  }

  halfClose(): void {
    this.#exchange?.halfClose();
  }

  close(): void {
    this.#exchange?.cancel();
    this.#parser.close();
  }

  #decline(): false {
    this.#parser.reset();
    return false;
  }
}
