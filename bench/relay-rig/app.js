// The sandbox of the relay benchmarks: it takes uploads, echoes WebSockets, and misbehaves on request.
import { Buffer } from 'node:buffer';
import { createServer } from 'node:http';
import { WebSocketServer } from 'ws';

const BLOCK = Buffer.alloc(64 * 1024, 'x');

function sendForever(res) {
  while (res.write(BLOCK));
  res.once('drain', () => sendForever(res));
}

const server = createServer({ requestTimeout: 0, keepAliveTimeout: 60_000 }, (req, res) => {
  if (req.url === '/endless') sendForever(res);
  else if (req.url === '/event') res.write('data: 1\n\n');
  else if (req.url === '/reset') req.socket.resetAndDestroy();
  else if (req.url === '/chunked') res.write('a', () => res.end('b'));
  else if (req.url !== '/stuck') req.resume().on('end', () => res.end('ok'));
});

new WebSocketServer({ server }).on('connection', (socket) => {
  socket.on('message', (message) => socket.send(message)).on('error', () => socket.terminate());
});
server.listen({ port: Number(process.argv[2]), host: '127.0.0.1', backlog: 4096 });
