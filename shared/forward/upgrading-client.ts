import { ServerResponse, type IncomingMessage } from 'node:http';
import { LINGER_MS } from './answer.ts';
import { fieldValue } from './fields.ts';
import { statusLine, type ResponseHead } from './response.ts';
import type { Wire, WireReader } from './wire.ts';

const MAX_EARLY_BYTES = 16 * 1024;

/** A client between its offer to upgrade and the sandbox's reply. */
export class UpgradingClient implements WireReader {
  /** For any reply but 101. The connection ends with it. */
  readonly res: ServerResponse;
  readonly #wire: Wire;
  /** Held back until the sandbox has agreed, lest it take them for a second, unchecked request. */
  #early: Buffer;

  constructor(req: IncomingMessage, wire: Wire, early: Buffer) {
    this.#wire = wire;
    this.#early = early;
    wire.flush();
    this.res = new ServerResponse(req);
    this.res.shouldKeepAlive = false;
    this.res.assignSocket(wire.socket);
    this.res.on('finish', () => this.#close());
    wire.socket.on('drain', this.#onSocketDrain);
    wire.readBy(this);
  }

  /** Relays the 101, and gives the sandbox what the client sent ahead. */
  accept(sandbox: Wire, accepted: ResponseHead, fields: string[]): void {
    const protocol = fieldValue(accepted.rawHeaders, 'upgrade') ?? '';
    this.res.detachSocket(this.#wire.socket);
    this.#wire.socket.off('drain', this.#onSocketDrain);
    const hopByHop = ['Upgrade', protocol, 'Connection', 'Upgrade'];
    this.#wire.writeHead(statusLine(accepted), [...hopByHop, ...fields]);
    sandbox.write(this.#early);
  }

  onData(chunk: Buffer): void {
    if (this.res.writableEnded) return;
    this.#early = Buffer.concat([this.#early, chunk]);
    if (this.#early.length >= MAX_EARLY_BYTES) this.#wire.pause();
  }

  /** A client that sent nothing ahead and can send no more has no use for a tunnel. */
  onEnd(): void {
    if (this.#early.length === 0 && !this.res.headersSent) this.#wire.destroy();
  }

  onDrain(): void {}

  onClose(): void {}

  readonly #onSocketDrain = (): void => void this.res.emit('drain');

  #close(): void {
    this.#wire.resume();
    this.#wire.end();
    setTimeout(() => this.#wire.destroy(), LINGER_MS).unref();
  }
}
