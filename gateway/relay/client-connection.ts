import { answerBytes, LINGER_MS } from '../../shared/forward/answer.ts';
import type { Framing } from '../../shared/forward/framing.ts';
import {
  MessageCutter,
  NO_BYTES,
  restAfter,
  skipEmptyLines,
} from '../../shared/forward/message-cutter.ts';
import { headTooLarge, peerOf, refusal, type Refusal } from '../../shared/forward/request.ts';
import type { Wire, WireReader } from '../../shared/forward/wire.ts';
import { answerTo, idleLimitMs, type RelayContext, type Swept } from './context.ts';
import { KeptBytes } from './kept-bytes.ts';
import type { Lane } from './lane.ts';

/** Reading stops when this much waits behind the current request. */
const MAX_BACKLOG_BYTES = 16 * 1024;

/**
 * A FIN may mean "no more requests" or "I have gone", and servers differ on which. A response that
 * flows settles it: a client that has gone resets. After this much silence, the sandbox gets the
 * FIN, and decides as it would have.
 */
const HALF_CLOSE_GRACE_MS = 250;

export interface Lanes {
  fast: ((connection: ClientConnection) => Lane) | undefined;
  standard: (connection: ClientConnection) => Lane;
}

/** `new` has sent nothing yet. `waiting` has sent a whole request, and awaits the response. */
type State = 'new' | 'idle' | 'head' | 'body' | 'waiting' | 'closing' | 'gone';

/**
 * An HTTP/1 client. It cuts the bytes into requests, offers each to the fast lane and then to the
 * standard one, and holds back the next until the response is out. Time-outs, the head's size,
 * half-close and draining are settled here, and so are the same in both lanes.
 */
export class ClientConnection implements WireReader, Swept {
  readonly wire: Wire;
  readonly peer: string;
  readonly tls: boolean;
  readonly #context: RelayContext;
  readonly #lanes: Lanes;
  readonly #swept: Set<Swept>;
  readonly #cutter = new MessageCutter();
  /** The head so far, if it came in pieces: the standard lane may need it from its start. */
  readonly #head = new KeptBytes();
  #fast: Lane | undefined;
  #standard: Lane | undefined;
  #lane: Lane | undefined;
  #state: State = 'new';
  /** When a sweep first saw this state, or 0. So no request reads the clock or sets a timer. */
  #since = 0;
  #backlog = NO_BYTES;
  #held = false;
  #responded = false;
  #ended = false;
  #halfCloseTimer: NodeJS.Timeout | undefined;

  constructor(wire: Wire, context: RelayContext, lanes: Lanes, swept: Set<Swept>) {
    this.wire = wire;
    this.peer = peerOf(wire.socket);
    this.tls = 'encrypted' in wire.socket;
    this.#context = context;
    this.#lanes = lanes;
    this.#swept = swept.add(this);
    wire.readBy(this);
  }

  /** For lanes: the head has been accepted, and this body follows. */
  beginRequest({ body }: Framing): void {
    this.#state = body === 0 ? 'waiting' : 'body';
    this.#responded = false;
    if (typeof body === 'number') this.#cutter.expectBytes(body);
  }

  /** For lanes: stops and restarts the body. */
  hold(held: boolean): void {
    if (held === this.#held || this.#state !== 'body') return;
    this.#held = held;
    if (held) this.wire.pause();
    else this.#proceedSoon();
  }

  /** For lanes: the response has been written in full. */
  endResponse(keepAlive: boolean): void {
    if (!keepAlive) return this.close();
    this.#responded = true;
    this.#finishExchange();
  }

  /** Answers, unless a response has begun, and closes. */
  refuse(why: Refusal, method?: string): void {
    if (this.#state === 'closing' || this.#state === 'gone') return;
    const inRequest = this.#state === 'body' || this.#state === 'waiting';
    if (!inRequest) this.#context.observe?.(why.status, 0, undefined, undefined);
    if (!inRequest || !this.#lane?.responding) {
      this.wire.write(answerBytes(answerTo(why), true, method));
    }
    this.close();
  }

  /** Sends FIN after what has been written, and reads on for a while so that it all arrives. */
  close(): void {
    if (this.#state === 'closing' || this.#state === 'gone') return;
    this.#leave('closing');
    this.wire.end();
    this.wire.resume();
  }

  /** Gives up the wire for an upgrade, with the bytes that followed the head. */
  release(): Buffer {
    const backlog = this.#backlog;
    this.onClose();
    return backlog;
  }

  onData(chunk: Buffer): void {
    const rest = this.#backlog.length === 0 ? this.#consume(chunk) : chunk;
    if (rest.length === 0 || this.#state === 'closing' || this.#state === 'gone') return;
    this.#backlog = Buffer.concat([this.#backlog, rest]);
    if (this.#held || this.#backlog.length >= MAX_BACKLOG_BYTES) this.wire.pause();
    if (this.#state === 'idle' && this.#backlog.length === rest.length) this.#proceedSoon();
  }

  onEnd(): void {
    this.#ended = true;
    if (this.#backlog.length > 0 && this.#state !== 'waiting') return;
    if (this.#state === 'head' || this.#state === 'body') {
      this.refuse(refusal(400, 'the request is incomplete'));
    } else if (this.#state !== 'waiting') {
      this.close();
    } else if (this.#backlog.length === 0 && this.#halfCloseTimer === undefined) {
      this.#halfCloseWhenSilent();
    }
  }

  onDrain(): void {
    this.#lane?.onDrain();
    this.#finishExchange();
  }

  onClose(): void {
    if (this.#state !== 'closing' && this.#state !== 'gone') this.#leave('gone');
    this.#state = 'gone';
    this.#swept.delete(this);
  }

  sweep(now: number): void {
    const state = this.#state;
    const { limits, draining } = this.#context;
    if (draining) this.#lane?.onDraining?.();
    if (state === 'body' || state === 'waiting') return;
    const flushing = this.wire.socket.writableLength > 0;
    if (this.#since === 0) this.#since = now;
    const waited = now - this.#since;
    if (state === 'closing') {
      if (waited >= (flushing ? limits.idleTimeoutMs : LINGER_MS)) this.wire.destroy();
    } else if (state === 'idle' || (state === 'new' && draining)) {
      if (waited >= idleLimitMs(this.#context)) this.close();
    } else if (waited >= limits.headTimeoutMs) {
      this.refuse(refusal(408, `the request's head took over ${limits.headTimeoutMs} ms`));
    }
  }

  /** Reads as far as the end of one request, and returns the rest. */
  #consume(chunk: Buffer): Buffer {
    if (this.#state === 'idle' || this.#state === 'new') {
      chunk = skipEmptyLines(chunk);
      if (chunk.length === 0) return chunk;
      if (this.#state === 'idle') this.#since = 0;
      this.#state = 'head';
      this.#lane = (this.#fast ??= this.#lanes.fast?.(this)) ?? this.#standardLane();
    }
    if (this.#state === 'head') {
      const piece = this.#cutter.cut(chunk);
      this.#readHead(piece, this.#cutter.atBoundary);
      chunk = restAfter(chunk, piece);
    }
    while (this.#state === 'body' && chunk.length > 0 && !this.#held) {
      const piece = this.#cutter.cut(chunk);
      if (this.#lane?.readBody(piece, this.#cutter.atBoundary)) this.#endRequest();
      chunk = restAfter(chunk, piece);
    }
    return chunk;
  }

  #readHead(piece: Buffer, last: boolean): void {
    const { limits } = this.#context;
    if (this.#head.length + piece.length > limits.maxHeadBytes) {
      return this.refuse(headTooLarge(limits));
    }
    if (this.#lane?.readHead(piece, last) === false) {
      this.#lane = this.#standardLane();
      this.#lane.readHead(Buffer.concat([this.#head.bytes, piece]), last);
    }
    if (!last) return this.#head.append(piece);
    this.#head.clear();
    // HTTP/2's preface has a blank line, and is no request.
    if (this.#state === 'head') this.refuse(refusal(400, 'malformed request: not HTTP/1'));
  }

  #standardLane(): Lane {
    return (this.#standard ??= this.#lanes.standard(this));
  }

  #endRequest(): void {
    if (this.#state !== 'body') return;
    this.#state = 'waiting';
    this.#held = false;
    this.wire.resume();
    this.#finishExchange();
  }

  #finishExchange(): void {
    if (this.#state !== 'waiting' || !this.#responded || this.wire.backedUp) return;
    this.#state = 'idle';
    this.#since = 0;
    this.#lane = undefined;
    if (this.#backlog.length > 0 || this.#ended) this.#proceedSoon();
  }

  /** Not at once: a long pipeline must neither deepen the stack nor keep other clients waiting. */
  #proceedSoon(): void {
    setImmediate(() => {
      const backlog = this.#backlog;
      this.#backlog = NO_BYTES;
      const rest = backlog.length > 0 ? this.#consume(backlog) : backlog;
      if (this.#state === 'closing' || this.#state === 'gone') return;
      this.#backlog = rest;
      if (!this.#held && rest.length < MAX_BACKLOG_BYTES) this.wire.resume();
      if (this.#state === 'idle' && rest.length > 0) this.#proceedSoon();
      else if (this.#ended) this.onEnd();
    });
  }

  #halfCloseWhenSilent(): void {
    const { deliveries } = this.wire;
    this.#halfCloseTimer = setTimeout(() => {
      if (this.wire.deliveries === deliveries && !this.wire.backedUp) this.#lane?.halfClose();
      else this.#halfCloseWhenSilent();
    }, HALF_CLOSE_GRACE_MS);
  }

  #leave(state: 'closing' | 'gone'): void {
    this.#state = state;
    this.#since = 0;
    this.#backlog = NO_BYTES;
    this.#head.clear();
    clearTimeout(this.#halfCloseTimer);
    this.#fast?.close();
    this.#standard?.close();
  }
}
