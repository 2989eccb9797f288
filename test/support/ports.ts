import { once } from 'node:events';
import { createServer, type AddressInfo } from 'node:net';

const handedOut = new Set<number>();

/**
 * A free loopback port, for a program that cannot be told to pick its own. It lies below the
 * ephemeral range, so no outgoing connection takes it before the program binds, or between restarts.
 */
export async function freePort(): Promise<number> {
  for (;;) {
    const candidate = 10_000 + Math.floor(Math.random() * 22_000);
    if (handedOut.has(candidate)) continue;
    handedOut.add(candidate);
    const server = createServer().listen(candidate, '127.0.0.1');
    try {
      await once(server, 'listening');
    } catch {
      continue;
    }
    const { port } = server.address() as AddressInfo;
    await new Promise((resolve) => server.close(resolve));
    return port;
  }
}
