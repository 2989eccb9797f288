// The demo's sandbox: a page that counts its visits in a file, to show that files outlast a suspension.
import { appendFileSync, statSync } from 'node:fs';
import { createServer } from 'node:http';

const startedAt = new Date().toLocaleTimeString();

createServer((request, response) => {
  if (request.url !== '/') return void response.writeHead(404).end();
  appendFileSync('visits', '.');
  response.setHeader('content-type', 'text/html; charset=utf-8');
  response.setHeader('cache-control', 'no-store');
  response.end(`<!doctype html>
<title>opensandbox-edge demo</title>
<body style="font: 18px/1.6 system-ui; max-width: 34rem; margin: 15vh auto; padding: 0 1rem">
<h1>Hello from a sandbox</h1>
<p>This is visit <b>${statSync('visits').size}</b>. The process that serves it started at ${startedAt}.</p>
<p>Leave it alone for a while and reload: the process will be a new one, and the count will go on.</p>
`);
}).listen(Number(process.argv[2]), '127.0.0.1');
