import type { Framing } from '../../../shared/forward/framing.ts';
import type { Poolable } from '../../../shared/forward/idle-pool.ts';
import type { ForwardLimits } from '../../../shared/forward/limits.ts';
import {
  MessageCutter,
  restAfter,
  skipEmptyLines,
} from '../../../shared/forward/message-cutter.ts';
import { checkResponse, reusableForMs } from '../../../shared/forward/response.ts';
import type { ResponseHead } from '../../../shared/forward/response.ts';
import type { SendFailure } from '../../../shared/forward/upstream.ts';
import type { Wire, WireReader } from '../../../shared/forward/wire.ts';
import { authority, type Target } from '../../../shared/route.ts';
import { MessageParser } from './llhttp.ts';

/** Hears one response, already checked. Any call may destroy the link. */
export interface LinkUser {
  /** Interim heads too. */
  onHead(head: ResponseHead, framing: Framing): void;
  /** `data` is on loan, as from a wire. */
  onBody(data: Buffer): void;
  /** All that has arrived has been told, and the response is not complete. */
  onLull(): void;
  onComplete(rawTrailers: readonly string[]): void;
  /** The link is destroyed. Also told if it ends after a complete response. */
  onFailure(failure: SendFailure): void;
  /** The sandbox can take more of the request. */
  onDrain(): void;
}

const NO_TRAILERS: readonly string[] = [];

/** The fast lane's connection to a sandbox. It reads responses; its user writes the requests. */
export class SandboxLink implements WireReader, Poolable {
  readonly target: Target;
  /** Kept, because making and flattening it shows in the profile of a request. */
  readonly authority: string;
  readonly ticket: number;
  readonly wire: Wire;
  idleUntil = 0;
  /** After a complete response. 0 if the link must not carry another request. */
  reusableForMs = 0;
  readonly #limits: ForwardLimits;
  readonly #cutter = new MessageCutter();
  readonly #parser: MessageParser;
  #user: LinkUser | undefined;
  #state: 'quiet' | 'head' | 'counted' | 'chunked' | 'until-close' | 'dead' = 'quiet';
  #method = '';
  #answered = false;
  #headBytes = 0;
  #framing: Framing | undefined;

  /** `wire` has connected. */
  constructor(target: Target, ticket: number, wire: Wire, limits: ForwardLimits) {
    this.target = target;
    this.authority = authority(target.host, target.port);
    this.ticket = ticket;
    this.wire = wire;
    this.#limits = limits;
    this.#parser = new MessageParser('RESPONSE', limits.maxHeadBytes, (head) => {
      this.#framing = checkResponse(this.#method, head, limits);
      return this.#framing?.body === 'chunked';
    });
    wire.readBy(this);
  }

  get usable(): boolean {
    return this.#state === 'quiet';
  }

  expectResponse(user: LinkUser, method: string): void {
    this.#user = user;
    this.#method = method;
    this.#state = 'head';
    this.#answered = false;
  }

  /** Ends the use of a link whose response is complete. */
  release(): void {
    this.#user = undefined;
  }

  destroy(): void {
    if (this.#state === 'dead') return;
    this.#state = 'dead';
    this.#user = undefined;
    this.#parser.close();
    this.wire.destroy();
  }

  onData(chunk: Buffer): void {
    this.#answered = true;
    while (chunk.length > 0 && this.#user !== undefined && this.#state !== 'quiet') {
      if (this.#state === 'head' && this.#headBytes === 0) chunk = skipEmptyLines(chunk);
      if (chunk.length === 0) break;
      const piece = this.#state === 'until-close' ? chunk : this.#cutter.cut(chunk);
      chunk = restAfter(chunk, piece);
      if (this.#read(piece, this.#user)) return this.#complete(chunk.length > 0);
    }
    // Bytes that nobody asked for would be read as the next client's response.
    if (this.#state === 'quiet') this.#fail('bad-response');
    else this.#user?.onLull();
  }

  onEnd(): void {
    if (this.#state === 'until-close') this.#complete(true);
    this.onClose();
  }

  onDrain(): void {
    this.#user?.onDrain();
  }

  onClose(): void {
    this.#fail(this.#answered ? 'reset' : 'unanswered');
  }

  /** Returns whether the response is now complete. */
  #read(piece: Buffer, user: LinkUser): boolean {
    if (this.#state === 'head') return this.#readHead(piece, user);
    if (this.#state !== 'chunked') {
      user.onBody(piece);
      return this.#state === 'counted' && this.#cutter.atBoundary;
    }
    const parser = this.#parser;
    const valid = parser.execute(piece);
    for (const data of parser.chunks) user.onBody(data);
    parser.chunks.length = 0;
    if (!valid) this.#fail('bad-response');
    return valid && !parser.inBody;
  }

  #readHead(piece: Buffer, user: LinkUser): boolean {
    const parser = this.#parser;
    this.#headBytes += piece.length;
    const valid = this.#headBytes <= this.#limits.maxHeadBytes && parser.execute(piece);
    if (valid && !this.#cutter.atBoundary && !parser.hasHead) return false;
    const framing = this.#framing;
    if (!valid || !parser.hasHead || framing === undefined || parser.status === 101) {
      this.#fail('bad-response');
      return false;
    }
    parser.hasHead = false;
    this.#headBytes = 0;
    if (parser.status >= 200) {
      const { body } = framing;
      this.reusableForMs = parser.keepAlive ? reusableForMs(this.#method, parser) : 0;
      this.#state = typeof body === 'number' ? 'counted' : body;
      if (typeof body === 'number') this.#cutter.expectBytes(body);
    }
    user.onHead(parser, framing);
    return parser.status >= 200 && framing.body === 0;
  }

  #complete(spoilt: boolean): void {
    if (this.#state === 'dead') return;
    const trailers = this.#state === 'chunked' ? this.#parser.takeTrailers() : NO_TRAILERS;
    if (trailers.length > 2 * this.#limits.maxHeaders) return this.#fail('bad-response');
    if (spoilt) this.reusableForMs = 0;
    this.#state = 'quiet';
    this.wire.resume();
    this.#user?.onComplete(trailers);
  }

  #fail(failure: SendFailure): void {
    const user = this.#user;
    this.destroy();
    user?.onFailure(failure);
  }
}
