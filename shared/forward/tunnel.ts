import type { Wire, WireReader } from './wire.ts';

const QUIET_MS = 1000;

/** Passes bytes both ways between two wires, after a 101. It never looks at them. */
export class Tunnel {
  readonly #ends: readonly [TunnelEnd, TunnelEnd];
  readonly #keepsHalfOpen: boolean;
  readonly #closed: () => void;
  #openEnds = 2;
  #quietCheck: NodeJS.Timeout | undefined;
  /** Whether bytes have passed since the last check. */
  busy = false;

  /**
   * A WebSocket has no use for half a connection, so without `keepsHalfOpen` the tunnel ends once
   * one side has finished and the other has gone quiet. `closed` is called when both wires are.
   */
  constructor(client: Wire, sandbox: Wire, keepsHalfOpen: boolean, closed: () => void) {
    this.#keepsHalfOpen = keepsHalfOpen;
    this.#closed = closed;
    this.#ends = [new TunnelEnd(this, client, sandbox), new TunnelEnd(this, sandbox, client)];
    for (const end of this.#ends) {
      end.wire.readBy(end);
      if (end.wire.socket.readableEnded) end.onEnd();
    }
  }

  destroy(): void {
    for (const { wire } of this.#ends) wire.destroy();
  }

  onHalfClosed(): void {
    if (!this.#keepsHalfOpen) this.#closeWhenQuiet();
  }

  onClosed(): void {
    if (--this.#openEnds > 0) return this.#closeWhenQuiet();
    clearInterval(this.#quietCheck);
    this.#closed();
  }

  #closeWhenQuiet(): void {
    this.#quietCheck ??= setInterval(() => {
      if (!this.busy && !this.#ends.some(({ wire }) => isFlushing(wire))) this.destroy();
      this.busy = false;
    }, QUIET_MS).unref();
  }
}

function isFlushing({ socket }: Wire): boolean {
  return !socket.destroyed && socket.writableLength > 0;
}

/** Reads one wire and writes to the other. */
class TunnelEnd implements WireReader {
  readonly wire: Wire;
  readonly #other: Wire;
  readonly #tunnel: Tunnel;

  constructor(tunnel: Tunnel, wire: Wire, other: Wire) {
    this.#tunnel = tunnel;
    this.wire = wire;
    this.#other = other;
  }

  onData(chunk: Buffer): void {
    if (this.#other.socket.destroyed) return;
    this.#tunnel.busy = true;
    this.#other.write(chunk);
    if (this.#other.backedUp) this.wire.pause();
  }

  onDrain(): void {
    this.#other.resume();
  }

  onEnd(): void {
    this.#other.end();
    this.#tunnel.onHalfClosed();
  }

  onClose(): void {
    this.#other.end();
    this.#other.resume();
    this.#tunnel.onClosed();
  }
}
