import type { IncomingMessage, Server } from 'node:http';
import type { Duplex } from 'node:stream';
import { fieldValue, headText, tokensOf, withoutField } from './fields.ts';
import { requestFraming } from './framing.ts';

/**
 * A server may ignore any offer to upgrade (RFC 9110, section 7.8). We ignore `h2c`, which would
 * let later requests past every check, and offers that come with a body or over HTTP/1.0.
 * Returns the head without its offer, or `undefined` if the offer is to be relayed.
 */
export function headWithoutOffer(req: IncomingMessage): Buffer | undefined {
  const { method, url, httpVersion, rawHeaders } = req;
  const offers = tokensOf(fieldValue(rawHeaders, 'upgrade') ?? '');
  const relayed =
    httpVersion === '1.1' &&
    offers.length > 0 &&
    !offers.some((offer) => /^(h2c?|http\/2(\.0)?)$/.test(offer)) &&
    requestFraming(rawHeaders)?.body === 0;
  if (relayed) return undefined;
  const fields = withoutField(rawHeaders, 'upgrade');
  return Buffer.from(headText(`${method} ${url} HTTP/${httpVersion}`, fields), 'latin1');
}

/**
 * Call first in a server's `upgrade` listener. If it returns true, the server will emit the request
 * again as a plain one. If not, the socket is safe to hold across an `await`.
 */
export function declineUpgrade(
  server: Server,
  req: IncomingMessage,
  socket: Duplex,
  head: Buffer,
): boolean {
  const plain = headWithoutOffer(req);
  if (plain === undefined) {
    socket.on('error', () => socket.destroy());
    return false;
  }
  socket.unshift(Buffer.concat([plain, head]));
  server.emit('connection', socket);
  return true;
}
