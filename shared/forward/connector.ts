import { Socket, type SocketConstructorOpts } from 'node:net';
import { networkInterfaces } from 'node:os';
import type { Target } from '../route.ts';
import type { UpstreamFailure } from './exchange.ts';
import { peerOf } from './request.ts';
import { TCP_KEEP_ALIVE_MS, Wire } from './wire.ts';

/** Where this program listens. Read at each connect, so it may be filled in after `listen`. */
export interface OwnListeners {
  ownPorts?: readonly number[];
  /** The one address of those ports. By default they are open on every address of the host. */
  ownAddress?: string | undefined;
}

/**
 * Connects to a sandbox. `settled` is called once, with nothing if the wire is ready to use, unless
 * the caller destroys the wire first. Nothing may be written before then.
 */
export function connect(
  target: Target,
  timeoutMs: number,
  own: OwnListeners,
  settled: (failure?: UpstreamFailure) => void,
): Wire {
  const wire = Wire.open(
    (onread) => new SandboxSocket({ onread, allowHalfOpen: true } as SocketConstructorOpts),
  );
  const { socket } = wire;
  const settle = (failure?: UpstreamFailure): void => {
    stopWaiting();
    if (failure !== undefined) socket.destroy();
    settled(failure);
  };
  const onError = (error: NodeJS.ErrnoException): void =>
    settle(error.code === 'ETIMEDOUT' ? 'timeout' : 'refused');
  const timer = setTimeout(() => socket.destroyed || settle('timeout'), timeoutMs);
  const stopWaiting = (): void => {
    clearTimeout(timer);
    socket.off('error', onError).off('close', stopWaiting);
  };
  socket.on('error', onError).on('close', stopWaiting);
  socket.once('connect', () => settle(leadsBack(socket, target, own) ? 'loop' : undefined));
  socket.setNoDelay(true).setKeepAlive(true, TCP_KEEP_ALIVE_MS);
  socket.connect({ host: target.host, port: target.port });
  return wire;
}

/** Asks the kernel where the socket arrived, so no spelling of an address or name gets past. */
function leadsBack(socket: Socket, { port }: Target, own: OwnListeners): boolean {
  if (!own.ownPorts?.includes(port)) return false;
  const address = peerOf(socket);
  if (own.ownAddress !== undefined) return address === own.ownAddress;
  return (
    address.startsWith('127.') ||
    socket.remoteAddress === socket.localAddress ||
    Object.values(networkInterfaces()).some((all) => all?.some((one) => one.address === address))
  );
}

type WriteCallback = (error?: Error | null) => void;

/**
 * A sandbox may refuse an upload and close, and its refusal is then still waiting to be read when
 * our next write fails. Node would destroy the socket at that failure; this one reads to the end.
 */
class SandboxSocket extends Socket {
  override _write(chunk: Buffer | string, encoding: BufferEncoding, done: WriteCallback): void {
    // An empty write would use up the error that tells a reset from a clean end.
    if (chunk.length === 0 && !this.readableEnded) done();
    else super._write(chunk, encoding, this.#tolerant(done));
  }

  override _writev(
    chunks: { chunk: unknown; encoding: BufferEncoding }[],
    done: WriteCallback,
  ): void {
    super._writev?.(chunks, this.#tolerant(done));
  }

  #tolerant(done: WriteCallback): WriteCallback {
    return (error) => done(this.readableEnded ? error : null);
  }
}
