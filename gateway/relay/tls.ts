import { createPrivateKey, X509Certificate } from 'node:crypto';
import type { Socket } from 'node:net';
import { createSecureContext, createServer, type TLSSocket } from 'node:tls';
import { messageOf, type Logger } from '../../shared/logger.ts';
import { readTextFile } from '../../shared/text-file.ts';

/** The files are read, not watched: watches lose track of a Kubernetes secret's swapped links. */
const RELOAD_MS = 1000;

interface Pem {
  cert: string;
  key: string;
}

export interface TlsTerminator {
  accept(socket: Socket): void;
  close(): void;
}

/** Ends TLS with the pair of files at `paths`, and hands on each socket whose handshake is done. */
export async function terminateTls(
  paths: Pem,
  handshakeTimeoutMs: number,
  log: Logger,
  secured: (socket: TLSSocket) => void,
): Promise<TlsTerminator> {
  let pem = await readPair(paths, undefined);
  const server = createServer(
    { ...pem, ALPNProtocols: ['h2', 'http/1.1', 'http/1.0'], handshakeTimeout: handshakeTimeoutMs },
    secured,
  );
  server.on('tlsClientError', (_error, socket) => socket.destroy());

  let complaint = '';
  const reload = async (): Promise<void> => {
    try {
      const next = await readPair(paths, pem);
      complaint = '';
      if (next === pem) return;
      server.setSecureContext((pem = next));
      log.info('reloaded the TLS certificate');
    } catch (error) {
      if (complaint !== messageOf(error))
        log.warn(`${messageOf(error)}; keeping the last good pair`);
      complaint = messageOf(error);
    }
  };
  const timer = setInterval(() => void reload(), RELOAD_MS).unref();
  return {
    accept: (socket) => server.emit('connection', socket),
    close: () => clearInterval(timer),
  };
}

/** Returns `known` itself if nothing has changed. */
async function readPair(paths: Pem, known: Pem | undefined): Promise<Pem> {
  try {
    const [cert, key] = await Promise.all([readTextFile(paths.cert), readTextFile(paths.key)]);
    if (cert === known?.cert && key === known.key) return known;
    // An empty file, as in the middle of a copy, would make a context that serves nobody.
    if (!new X509Certificate(cert).checkPrivateKey(createPrivateKey(key))) {
      throw new Error('the key does not belong to the certificate');
    }
    createSecureContext({ cert, key });
    return { cert, key };
  } catch (error) {
    const files = `TLS certificate ${paths.cert} with key ${paths.key}`;
    throw new Error(`cannot use ${files}: ${messageOf(error)}`, { cause: error });
  }
}
