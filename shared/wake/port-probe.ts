import { connect } from 'node:net';
import { authority, type Target } from '../route.ts';

/** A lost SYN is sent again only after a second, so a new try is no slower. */
const TRY_TIMEOUT_MS = 1000;

/** Docker's port proxy accepts for an app that does not, and hangs up a moment later. */
const HANG_UP_MS = 20;

/** One try. `published` says that a port proxy may stand before the app. Never rejects. */
export function accepts(target: Target, published: boolean): Promise<boolean> {
  const { host, port, pathPrefix } = target;
  return new Promise((resolve) => {
    const socket = connect({ host, port });
    let timer = setTimeout(finish, TRY_TIMEOUT_MS, false);
    function finish(accepted: boolean): void {
      clearTimeout(timer);
      socket.destroy();
      resolve(accepted);
    }
    socket.on('error', () => finish(false)).on('end', () => finish(false));
    socket.on('connect', () => {
      clearTimeout(timer);
      if (!published) return finish(true);
      // Timers run before reads, so in a busy process the hang-up gets one more turn to be seen.
      const stayedOpen = (): unknown => setImmediate(finish, true);
      timer = setTimeout(stayedOpen, pathPrefix === '' ? HANG_UP_MS : TRY_TIMEOUT_MS);
      if (pathPrefix === '') return;
      // Only execd can tell whether the app behind it listens, and says 502 while it does not.
      socket.write(`OPTIONS ${pathPrefix}/ HTTP/1.1\r\nHost: ${authority(host, port)}\r\n\r\n`);
    });
    socket.on('data', (reply) => finish(!/^HTTP\/1\.. 502/.test(reply.toString('latin1', 0, 12))));
  });
}
