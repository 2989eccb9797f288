// The web app behind load tests. Usage: node backend.js <port> [<port of a sandbox that misbehaves>]
import { createServer } from 'node:http';
import { createServer as createTcpServer } from 'node:net';
import { setInterval, clearInterval } from 'node:timers';
import { WebSocketServer } from 'ws';

const [port, faultyPort] = process.argv.slice(2).map(Number);

const server = createServer((request, response) => {
  const [, kind, count] = request.url.split('/');
  if (kind !== 'events') return response.end(request.url);
  let sent = 0;
  response.writeHead(200, { 'content-type': 'text/event-stream' });
  const timer = setInterval(() => {
    response.write(`data: ${++sent}\n\n`);
    if (sent === Number(count)) response.end();
  }, 200);
  response.on('close', () => clearInterval(timer));
});
server.keepAliveTimeout = 120_000;
new WebSocketServer({ server }).on('connection', (socket) => {
  socket.on('message', (message) => socket.send(message)).on('error', () => {});
});

const FAULTS = {
  hang: () => {},
  reset: (socket) => socket.resetAndDestroy(),
  rubbish: (socket) => socket.end('\x00\xffnot HTTP at all\r\n\r\n', 'latin1'),
  truncate: (socket) => socket.end('HTTP/1.1 200 OK\r\nContent-Length: 100\r\n\r\nshort'),
};
if (faultyPort !== undefined) {
  createTcpServer((socket) => {
    socket.on('error', () => {});
    socket.once('data', (head) => FAULTS[/^GET \/(\w+)/.exec(head)[1]](socket));
  }).listen(faultyPort, '127.0.0.1');
}
server.listen(port, '127.0.0.1', () => console.log('listening'));
