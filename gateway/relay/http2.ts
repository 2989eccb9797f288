import { constants, createServer } from 'node:http2';
import type { Http2ServerRequest, Http2ServerResponse, ServerHttp2Session } from 'node:http2';
import type { TLSSocket } from 'node:tls';
import { LINGER_MS } from '../../shared/forward/answer.ts';
import { replyOn, sendAnswer } from '../../shared/forward/reply.ts';
import { readRequest } from '../../shared/forward/request.ts';
import { answerTo, idleLimitMs, type RelayContext, type Swept } from './context.ts';
import { serve } from './serve.ts';

const RESET_WINDOW_MS = 10_000;

/** Room for many streams' windows, so that one stalled upload leaves the others moving. */
const CONNECTION_WINDOW_BYTES = 1024 * 1024;

/**
 * Returns the taker of a listener's HTTP/2 connections. Extended CONNECT is not offered, so a
 * browser opens its WebSockets over HTTP/1.1, where they need no translation.
 */
export function http2Connections(
  context: RelayContext,
  swept: Set<Swept>,
): (socket: TLSSocket) => void {
  const { limits } = context;
  // Past the protocol's own limits a stream is reset. They are set wide so that ours answer 431.
  const server = createServer({
    settings: {
      maxConcurrentStreams: limits.http2MaxStreams,
      maxHeaderListSize: 2 * limits.maxHeadBytes + 64 * limits.maxHeaders,
    },
    maxHeaderListPairs: 2 * limits.maxHeaders + 8,
  });
  for (const event of ['request', 'checkContinue', 'checkExpectation', 'connect']) {
    server.on(event, (req: Http2ServerRequest, res: Http2ServerResponse) => {
      const request = readRequest(req, limits);
      if (request.kind === 'request') return void serve(context, req, res, request);
      context.observe?.(request.status, 0, undefined, undefined);
      const reply = replyOn(res);
      if (!reply.gone) sendAnswer(reply, answerTo(request));
    });
  }
  return (socket) => {
    server.once('session', (session) => new Http2Connection(context, session, socket, swept));
    server.emit('connection', socket);
  };
}

/** Keeps one session within its limits, and closes it when idle or draining. */
class Http2Connection implements Swept {
  readonly #context: RelayContext;
  readonly #session: ServerHttp2Session;
  readonly #socket: TLSSocket;
  #streams = 0;
  #idleSince = 0;
  #resets = 0;
  #windowStart = 0;

  constructor(
    context: RelayContext,
    session: ServerHttp2Session,
    socket: TLSSocket,
    swept: Set<Swept>,
  ) {
    this.#context = context;
    this.#session = session;
    this.#socket = socket;
    swept.add(this);
    socket.on('close', () => swept.delete(this));
    // HTTP/2 has no half-close.
    socket.on('end', () => socket.destroy());
    session.setLocalWindowSize(CONNECTION_WINDOW_BYTES);
    session.on('stream', (stream) => {
      this.#streams++;
      this.#idleSince = 0;
      stream.on('close', () => {
        this.#streams--;
        // The one code that we reset streams with, when a sandbox fails.
        const ours = stream.rstCode === constants.NGHTTP2_INTERNAL_ERROR && stream.headersSent;
        if (stream.aborted && !ours) this.#onReset();
      });
    });
  }

  sweep(now: number): void {
    const session = this.#session;
    if (now - this.#windowStart >= RESET_WINDOW_MS) {
      this.#windowStart = now;
      this.#resets = 0;
    }
    if (this.#context.draining) session.close();
    if (this.#streams > 0) return;
    if (this.#idleSince === 0) this.#idleSince = now;
    const overdue = now - this.#idleSince - (session.destroyed ? 0 : idleLimitMs(this.#context));
    // A peer that has stopped in the middle of a frame never lets the session close.
    if (overdue >= LINGER_MS) this.#socket.destroy();
    else if (overdue >= 0) session.close();
  }

  /** Opening and cancelling streams makes work for sandboxes that the stream limit never sees. */
  #onReset(): void {
    if (++this.#resets <= this.#context.limits.http2MaxResets || this.#session.destroyed) return;
    this.#session.goaway(constants.NGHTTP2_ENHANCE_YOUR_CALM);
    this.#session.destroy();
  }
}
