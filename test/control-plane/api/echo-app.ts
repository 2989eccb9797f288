import { once } from 'node:events';
import { createServer, type RequestListener } from 'node:http';
import type { AddressInfo } from 'node:net';
import { buffer } from 'node:stream/consumers';
import { gzipSync } from 'node:zlib';
import { WebSocketServer } from 'ws';
import type { Scope } from '../../support/scope.ts';

export const ZIPPED = gzipSync('zipped');

const pages: Record<string, RequestListener> = {
  '/headers': (_request, response) => {
    response.setHeader('Set-Cookie', ['a=1; Expires=Wed, 21 Oct 2099 07:28:00 GMT', 'b=2']);
    response
      .writeHead(200, { 'Content-Encoding': 'gzip', Connection: 'X-Hop', 'X-Hop': '1' })
      .end(ZIPPED);
  },
  '/redirect': ({ headers }, response) => response.writeHead(302, { Location: headers.to }).end(),
  '/silent': () => {},
  '/stream': (_request, response) => response.write('open'),
  '/hang-up': ({ socket }) => socket.destroy(),
};
const echo: RequestListener = async (request, response) => {
  const { method, url, headers } = request;
  const { length } = await buffer(request);
  response
    .setHeader('Content-Type', 'application/json')
    .end(JSON.stringify({ method, url, headers, length }));
};

/** Process sandboxes use the host's ports, so this one app serves as the app of any of them. */
export async function startEchoApp(scope: Scope) {
  const seen = { open: 0, closeCodes: [] as number[] };
  const app = createServer((request, response) => {
    seen.open++;
    response.on('close', () => seen.open--);
    (pages[request.url!] ?? echo)(request, response);
  }).listen(0, '127.0.0.1');
  new WebSocketServer({ server: app }).on('connection', (socket, { headers }) => {
    socket.on('close', (code) => seen.closeCodes.push(code));
    socket.on('message', (order) => {
      if (`${order}` === 'close') socket.close(4001);
      else if (`${order}` === 'drop') socket.terminate();
      else socket.send(JSON.stringify(headers));
    });
  });
  await once(app, 'listening');
  scope.teardown(() => app.close().closeAllConnections());
  return Object.assign(seen, { port: (app.address() as AddressInfo).port });
}
