import { IncomingMessage } from 'node:http';
import { requestTrailers, type HeaderPolicy } from './header-rules.ts';
import type { NodeRequest, Request } from './request.ts';
import type { BodyStream } from './upstream.ts';

/** The body of a request that Node is reading. It flows to one place, or is thrown away. */
export class RequestBody implements BodyStream {
  readonly #req: NodeRequest;
  readonly #policy: HeaderPolicy;
  #write: ((chunk: Buffer) => boolean) | undefined;
  #stopWatching: (() => void) | undefined;

  constructor(req: NodeRequest, policy: HeaderPolicy) {
    this.#req = req;
    this.#policy = policy;
  }

  /** The body as a buffer if all of it has come already, else as a stream. */
  inHand({ framing }: Request): Buffer | BodyStream {
    const req = this.#req;
    const whole = req instanceof IncomingMessage && req.readableLength === framing.body;
    return whole ? (req.read() as Buffer) : this;
  }

  flowTo(write: (chunk: Buffer) => boolean, end: (trailers: string[]) => void): void {
    const req = this.#req;
    this.#write = write;
    req.on('data', (chunk: Buffer) => this.#write?.(chunk) === false && req.pause());
    req.on('end', () => {
      // An HTTP/2 request ends in the same way when its stream is reset.
      if (this.#write && !wasReset(req)) end(requestTrailers(req.rawTrailers, this.#policy));
    });
  }

  /** For an upload that outlasts its response, whose `close` can no longer tell of the client. */
  whenCutShort(cancel: () => void): void {
    const req = this.#req;
    if (req instanceof IncomingMessage && !req.socket.destroyed) {
      const { socket } = req;
      socket.once('close', cancel);
      this.#stopWatching = () => socket.off('close', cancel);
    } else if (req instanceof IncomingMessage || wasReset(req)) {
      cancel();
    }
  }

  resume(): void {
    this.#req.resume();
  }

  /** Reads on, so that a client that sends all before it reads still gets its response. */
  discard(): void {
    this.#write = undefined;
    this.#stopWatching?.();
    this.#req.resume();
  }
}

function wasReset(req: NodeRequest): boolean {
  return !(req instanceof IncomingMessage) && (req.aborted || Boolean(req.stream.rstCode));
}
