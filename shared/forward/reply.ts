import type { ServerResponse } from 'node:http';
import { Http2ServerResponse } from 'node:http2';
import type { Socket } from 'node:net';
import { TLSSocket } from 'node:tls';
import { answerFields, reasonOf } from './answer.ts';
import type { Answer } from './exchange.ts';
import { groupFields, headText, isNamed, orderedForNode, pairsOf, withoutField } from './fields.ts';
import { NO_BODY, type Framing } from './framing.ts';
import { statusLine, type ResponseHead } from './response.ts';

export type NodeResponse = ServerResponse | Http2ServerResponse;

/** The client's side of an exchange, over HTTP/1 or HTTP/2. The headers given are final. */
export interface Reply {
  readonly gone: boolean;
  sendContinue(): void;
  interim(head: ResponseHead): void;
  /** Throws, having sent nothing, if the client's protocol cannot carry this response. */
  begin(head: ResponseHead, framing: Framing): void;
  write(chunk: Buffer): boolean;
  end(trailers: string[]): void;
  /** Ends the response so that the client can tell that it is not whole. */
  abort(): void;
}

export function replyOn(res: NodeResponse): Reply {
  return res instanceof Http2ServerResponse ? new Http2Reply(res) : new Http1Reply(res);
}

export function sendAnswer(reply: Reply, answer: Answer): void {
  const head = {
    status: answer.status,
    reason: reasonOf(answer),
    rawHeaders: answerFields(answer),
  };
  reply.begin(head, NO_BODY);
  reply.write(Buffer.from(answer.body));
  reply.end([]);
}

/** Whether the body, once out of its chunks, is still encoded. Only HTTP/1.1 can say so. */
function hasTransferCoding({ transferEncoding }: Framing): boolean {
  return transferEncoding !== undefined && transferEncoding !== 'chunked';
}

class Http1Reply implements Reply {
  readonly #res: ServerResponse;
  readonly #http10: boolean;
  #endsWithClose = false;

  constructor(res: ServerResponse) {
    this.#res = res;
    this.#http10 = res.req.httpVersion === '1.0';
  }

  get gone(): boolean {
    return this.#res.destroyed || (this.#res.socket ?? this.#res.req.socket).destroyed;
  }

  sendContinue(): void {
    // A server without a `checkContinue` listener has sent it already.
    if (!(this.#res as { _sent100?: boolean })._sent100) this.#res.writeContinue();
  }

  interim(head: ResponseHead): void {
    if (!this.#http10)
      this.#res.socket?.write(headText(statusLine(head), head.rawHeaders), 'latin1');
  }

  begin({ status, reason, rawHeaders }: ResponseHead, framing: Framing): void {
    const res = this.#res;
    let fields = orderedForNode(rawHeaders);
    if (this.#http10) {
      if (hasTransferCoding(framing)) throw new Error('HTTP/1.0 has no transfer codings');
      this.#endsWithClose = framing.transferEncoding !== undefined;
      res.useChunkedEncodingByDefault = false;
      fields = withoutField(fields, 'trailer');
    } else if (framing.transferEncoding !== undefined) {
      fields = [...fields, 'Transfer-Encoding', framing.transferEncoding];
    }
    res.sendDate = false;
    if (res.getHeaderNames().length === 0) {
      res.writeHead(status, reason, fields);
    } else {
      // Once any header has been set, `writeHead` keeps only the last of each name.
      for (const [name, values] of Object.entries(groupFields(fields))) res.setHeader(name, values);
      res.writeHead(status, reason);
    }
    // Sends the head by the end of this tick. `flushHeaders` would spoil its bytes above 127.
    res.write('', 'latin1');
  }

  write(chunk: Buffer): boolean {
    return this.#res.write(chunk);
  }

  end(trailers: string[]): void {
    if (trailers.length > 0) this.#res.addTrailers(pairsOf(trailers));
    this.#res.end();
  }

  abort(): void {
    const { socket } = this.#res;
    if (socket === null) this.#res.destroy();
    else if (this.#endsWithClose) reset(socket);
    else socket.destroySoon();
  }
}

/** A FIN would pass for the end of the body. TLS shows the difference by sending no `close_notify`. */
export function reset(socket: Socket): void {
  if (socket instanceof TLSSocket) socket.destroy();
  else socket.resetAndDestroy();
}

class Http2Reply implements Reply {
  readonly #res: Http2ServerResponse;

  constructor(res: Http2ServerResponse) {
    this.#res = res;
  }

  get gone(): boolean {
    return this.#res.stream.destroyed || this.#res.stream.closed;
  }

  sendContinue(): void {
    this.#res.writeContinue();
  }

  interim({ status, rawHeaders }: ResponseHead): void {
    this.#res.stream.additionalHeaders({ ...toHttp2(rawHeaders), ':status': status });
  }

  begin({ status, rawHeaders }: ResponseHead, framing: Framing): void {
    if (hasTransferCoding(framing)) throw new Error('HTTP/2 has no transfer codings');
    if (status > 599) throw new Error('Node sends no status past 599 over HTTP/2');
    this.#res.sendDate = false;
    this.#res.writeHead(status, toHttp2(withoutField(rawHeaders, 'upgrade')));
  }

  write(chunk: Buffer): boolean {
    return this.#res.req.method === 'HEAD' || this.#res.write(chunk);
  }

  end(trailers: string[]): void {
    this.#res.addTrailers(toHttp2(trailers));
    this.#res.end();
  }

  abort(): void {
    // `close` would end the body cleanly before it reset the stream.
    this.#res.stream.destroy(new Error('the sandbox broke off its response'));
  }
}

/** Node refuses to repeat many fields over HTTP/2. Any but `Set-Cookie` means the same as a list. */
function toHttp2(fields: readonly string[]): Record<string, string | string[]> {
  return Object.fromEntries(
    Object.entries(groupFields(fields)).map(([name, values]) => [
      name,
      isNamed(name, 'set-cookie') ? values : values.join(', '),
    ]),
  );
}
