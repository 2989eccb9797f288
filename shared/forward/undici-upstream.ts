import { Client, errors, type Dispatcher } from 'undici';
import type { Target } from '../route.ts';
import { trimBlanks } from './fields.ts';
import type { ForwardLimits } from './limits.ts';
import type { ResponseHead } from './response.ts';
import { StatusLines } from './status-lines.ts';
import { Upstream, type Outgoing, type ResponseSink, type SendFailure } from './upstream.ts';
import type { Wire } from './wire.ts';

/** Sends requests that are wholly in hand, and upgrades other than WebSocket. */
export class UndiciUpstream extends Upstream {
  readonly #client: Client;
  #handler: Handler | undefined;

  constructor(target: Target, ticket: number, wire: Wire, limits: ForwardLimits) {
    super(target, ticket, wire, limits);
    const { socket } = wire;
    // A client for each socket, in place of undici's pool: the idle-socket retry has to know
    // whether a socket is new. The origin is never dialled, and every request has its own Host.
    this.#client = new Client('http://sandbox', {
      connect: (_options, connected) =>
        queueMicrotask(() =>
          socket.destroyed ? connected(new Error('closed'), null) : connected(null, socket),
        ),
      maxHeaderSize: limits.maxHeadBytes,
      headersTimeout: 0,
      bodyTimeout: 0,
      keepAliveTimeoutThreshold: 0,
    });
    const push = socket.push.bind(socket);
    socket.push = (chunk: Buffer | null): boolean => {
      if (chunk !== null) this.#handler?.onBytes(chunk);
      return push(chunk);
    };
  }

  send({ method, path, fields, body, upgrade }: Outgoing, sink: ResponseSink): void {
    this.#handler = new Handler(this.wire, sink, new StatusLines(this.limits.maxHeadBytes));
    this.#client.dispatch(
      {
        method,
        path,
        headers: fields,
        body: Buffer.isBuffer(body) ? body : null,
        upgrade: upgrade?.protocols,
      },
      this.#handler,
    );
  }

  resume(): void {
    this.#handler?.resume();
  }
}

/** undici's raw handler interface: the newer one would build a headers object for nothing. */
class Handler implements Dispatcher.DispatchHandler {
  readonly #wire: Wire;
  readonly #statusLines: StatusLines;
  #sink: ResponseSink | undefined;
  #progress: SendFailure = 'unsent';
  #resume: (() => void) | undefined;

  constructor(wire: Wire, sink: ResponseSink, statusLines: StatusLines) {
    this.#wire = wire;
    this.#sink = sink;
    this.#statusLines = statusLines;
  }

  resume(): void {
    this.#resume?.();
  }

  onBytes(chunk: Buffer): void {
    if (this.#progress === 'unsent' || this.#sink === undefined) return this.#wire.destroy();
    this.#progress = 'reset';
    this.#statusLines.scan(chunk);
  }

  onConnect(): void {
    this.#progress = 'unanswered';
    this.#sink?.onRequestSent();
  }

  onHeaders(_status: number, rawHeaders: Buffer[], resume: () => void): boolean {
    this.#resume = resume;
    this.#sink?.onHead(this.#head(rawHeaders));
    return true;
  }

  onUpgrade(_status: number, rawHeaders: Buffer[] | string[] | null): void {
    // The bytes that follow are the tunnel's.
    Reflect.deleteProperty(this.#wire.socket, 'push');
    this.#finish()?.onUpgrade(this.#head(rawHeaders));
  }

  onData(chunk: Buffer): boolean {
    // undici makes up an empty chunk when it resumes, and pausing on that would never end.
    return chunk.length === 0 || (this.#sink?.onBody(chunk) ?? true);
  }

  onComplete(rawTrailers: Buffer[] | string[] | null): void {
    // undici ends a close-delimited body at a reset as if it were whole.
    if (this.#wire.socket.errored) return this.#finish()?.onFailure('reset');
    const sink = this.#finish();
    sink?.onComplete(latin1(rawTrailers));
    // By then undici has read the rest of this chunk, and closed the socket if it must.
    queueMicrotask(() => sink?.onReusable());
  }

  onError(error: Error): void {
    this.#finish()?.onFailure(isMalformed(error) ? 'bad-response' : this.#progress);
  }

  #finish(): ResponseSink | undefined {
    const sink = this.#sink;
    this.#sink = this.#resume = undefined;
    return sink;
  }

  #head(rawHeaders: Buffer[] | string[] | null): ResponseHead {
    return { ...this.#statusLines.next(), rawHeaders: latin1(rawHeaders) };
  }
}

/** Unlike Node's parser, undici's leaves the blanks after a value. */
function latin1(fields: (Buffer | string)[] | null): string[] {
  return (fields ?? []).map((field) => trimBlanks(field.toString('latin1')));
}

function isMalformed(error: Error): boolean {
  return (
    error instanceof errors.HTTPParserError ||
    error instanceof errors.HeadersOverflowError ||
    error instanceof errors.ResponseContentLengthMismatchError ||
    error.message === 'bad upgrade'
  );
}
