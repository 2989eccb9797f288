import { gzipSync } from 'node:zlib';
import { chunk, CHUNKED, get, LAST_CHUNK, lines, ok } from '../../shared/forward/peer.ts';
import { post } from '../../shared/forward/peer.ts';
import { aMoment, onBothPaths } from './harness.ts';

const POWERED_BY = 'Reverse-Proxy-Server-PowerBy: OpenSandbox-ingress';
const endToEnd = (headers: string[]) => headers.filter((header) => !/^connection:/i.test(header));

/** On the standard path, different libraries read the responses to these two. */
const REQUESTS = [get(), post(CHUNKED) + LAST_CHUNK];

onBothPaths('the status and reason are kept', async (t, start) => {
  const relay = await start();
  for (const request of REQUESTS) {
    for (const status of ['200 Tr\xe8s  bien', '404 ', '299 \xc3\xa9', '999 Odd']) {
      const { client, origin } = await relay.send(request);
      await origin.message();
      origin.send(lines(`HTTP/1.1 ${status}`, 'Content-Length: 0', 'Connection: close'));
      t.equal((await client.message()).line, `HTTP/1.1 ${status}`);
    }
  }
});

onBothPaths('headers are kept as they are, and no Date is added', async (t, start) => {
  const sent = ['Set-Cookie: a=1; Expires=Wed, 21 Oct 2026 07:28:00 GMT', 'x-MIXED: \xe9\xff'];
  sent.push('set-cookie: b=2', 'Content-Length: 2', 'Location: /a?n=%2F', 'X-Empty: ');
  const { client, origin } = await (await start()).send(get());
  await origin.head();
  origin.send(`${lines('HTTP/1.1 200 OK', ...sent)}hi`);
  t.same(endToEnd((await client.message()).headers), [...sent, POWERED_BY]);
});

onBothPaths('a file name above ASCII keeps its bytes', async (t, start) => {
  const name = 'attachment; filename="\xe4\xb8\xad\xe9.txt"';
  const { client, origin } = await (await start()).send(get());
  await origin.head();
  origin.send(`${lines('HTTP/1.1 200 OK', 'Content-Length: 1', `Content-Disposition: ${name}`)}x`);
  t.same((await client.message()).values('content-disposition'), [name]);
});

onBothPaths('hop-by-hop headers and the wake marker are removed', async (t, start) => {
  const { client, origin } = await (await start()).send(get());
  await origin.head();
  const hops = ['Connection: X-Hop', 'X-Hop: 1', 'Keep-Alive: timeout=9', 'Proxy-Authenticate: x'];
  origin.send(ok('', ...hops, 'Trailer: X-Sum', 'opensandbox-wake: expired'));
  const { headers } = await client.message();
  t.same(endToEnd(headers), ['Content-Length: 0', POWERED_BY]);
  t.notMatch(headers.join(), /hop/i);
});

onBothPaths('a 426 keeps the protocol that it asks for', async (t, start) => {
  const { client, origin } = await (await start()).send(get());
  await origin.head();
  const asking = ['Connection: Upgrade', 'Upgrade: websocket', 'Content-Length: 0'];
  origin.send(lines('HTTP/1.1 426 Upgrade Required', ...asking));
  t.same((await client.message()).values('upgrade'), ['websocket']);
});

onBothPaths('a compressed body is not touched', async (t, start) => {
  const body = gzipSync('hello').toString('latin1');
  const { client, origin } = await (await start()).send(get());
  await origin.head();
  origin.send(ok(body, 'Content-Encoding: gzip'));
  t.equal((await client.message()).body, body);
});

onBothPaths('interim responses come through in order, even an unasked 100', async (t, start) => {
  const relay = await start();
  for (const request of REQUESTS) {
    const { client, origin } = await relay.send(request);
    await origin.message();
    const hints = ['Link: </a>; rel=preload', 'Link: </b>'];
    origin.send(lines('HTTP/1.1 100 Continue') + lines('HTTP/1.1 103 Early Hints', ...hints));
    t.equal((await client.head()).line, 'HTTP/1.1 100 Continue');
    t.same((await client.head()).headers, hints);
    origin.send(lines('HTTP/1.1 102 Processing') + ok('done', 'Connection: close'));
    t.equal((await client.head()).status, 102);
    t.equal((await client.message()).body, 'done');
  }
});

onBothPaths('HEAD, 204 and 304 have no body, whatever their headers say', async (t, start) => {
  const relay = await start();
  const client = relay.connect();
  for (const [method, status, header, length] of [
    ['HEAD', '200 OK', 'Content-Length: 5', ['5']],
    ['HEAD', '200 OK', CHUNKED, []],
    ['GET', '304 Not Modified', 'Content-Length: 5', ['5']],
    ['GET', '304 Not Modified', CHUNKED, []],
    ['GET', '204 No Content', 'Content-Length: 5', []],
    ['GET', '204 No Content', 'Connection: close', []],
  ] as const) {
    client.send(lines(`${method} / HTTP/1.1`, 'Host: gw.test'));
    const origin = await relay.sandbox.accept();
    await origin.head();
    origin.send(lines(`HTTP/1.1 ${status}`, header));
    const head = await client.head();
    t.same([head.line, head.values('content-length')], [`HTTP/1.1 ${status}`, length]);
    await relay.settled();
  }
  await aMoment();
  t.same([client.unread, client.ended], ['', false]);
});

onBothPaths(
  'the head and each event arrive as they are sent, then the trailers',
  async (t, start) => {
    const relay = await start();
    for (const request of REQUESTS) {
      const { client, origin } = await relay.send(request);
      await origin.message();
      origin.send(lines('HTTP/1.1 200 OK', CHUNKED, 'Trailer: X-Sum', 'X-Name: \xe9'));
      const head = await client.head();
      t.same([head.values('trailer'), head.values('x-name')], [['X-Sum'], ['\xe9']]);
      origin.send('9;ext=1\r\ndata: 1\n\n\r\n');
      t.equal(await client.chunk(), 'data: 1\n\n');
      origin.send(lines('0', 'X-Sum: \xe9', 'X-Sum: 2', 'OpenSandbox-Wake: expired')).socket.end();
      t.same((await client.bodyOf(head)).trailers, ['X-Sum: \xe9', 'X-Sum: 2']);
    }
  },
);

onBothPaths(
  'a close-delimited body is chunked, and the client stays connected',
  async (t, start) => {
    const relay = await start();
    const client = relay.connect();
    for (const request of REQUESTS) {
      client.send(request);
      const origin = await relay.sandbox.accept();
      await origin.message();
      origin.send(`${lines('HTTP/1.0 200 OK')}until the end`).socket.end();
      t.match(await client.message(), { line: 'HTTP/1.1 200 OK', body: 'until the end' });
    }
  },
);

onBothPaths('a transfer coding is passed on undecoded', async (t, start) => {
  const relay = await start();
  for (const [coding, body] of [
    ['gzip, chunked', chunk('zz') + LAST_CHUNK],
    ['gzip', 'zz'],
  ]) {
    const { client, origin } = await relay.send(get());
    await origin.head();
    origin.send(lines('HTTP/1.1 200 OK', `Transfer-Encoding: ${coding}`) + body).socket.end();
    const response = await client.message();
    t.same([response.values('transfer-encoding'), response.body], [['gzip, chunked'], 'zz']);
  }
});

onBothPaths('an HTTP/1.0 client gets no chunks and no interim response', async (t, start) => {
  const { client, origin } = await (await start()).send(lines('GET / HTTP/1.0', 'TE: chunked'));
  t.equal((await origin.head()).line, 'GET / HTTP/1.1');
  origin.send(lines('HTTP/1.1 103 Early Hints') + lines('HTTP/1.1 200 OK', CHUNKED, 'Trailer: A'));
  origin.send(chunk('plain') + lines('0', 'A: b'));
  const response = await client.message();
  t.same(
    [response.status, response.body, response.values('transfer-encoding')],
    [200, 'plain', []],
  );
});

onBothPaths('an HTTP/1.0 client may keep its connection', async (t, start) => {
  const request = lines('GET / HTTP/1.0', 'Connection: keep-alive');
  const { client, origin } = await (await start()).send(request);
  await origin.head();
  origin.send(ok('one'));
  t.same((await client.message()).values('connection'), ['keep-alive']);
  client.send(lines('GET / HTTP/1.0'));
  await origin.head();
  origin.send(ok('two'));
  t.equal((await client.message()).body, 'two');
  t.equal(await client.rest(), '');
});

onBothPaths('a body that breaks off is not made to look whole', async (t, start) => {
  const relay = await start();
  for (const request of REQUESTS) {
    for (const [header, part, how] of [
      [CHUNKED, chunk('event'), 'end'],
      [CHUNKED, chunk('event'), 'resetAndDestroy'],
      ['Content-Length: 9', 'event', 'end'],
      ['Connection: close', 'event', 'resetAndDestroy'],
    ] as const) {
      const { client, origin } = await relay.send(request);
      await origin.message();
      origin.send(lines('HTTP/1.1 200 OK', header) + part);
      await client.head();
      const relayed = header.startsWith('Content-Length') ? 'event' : chunk('event');
      t.equal(await client.take(relayed.length), relayed);
      origin.socket[how]();
      t.equal(await client.rest(), '', `${header}, ${how}`);
    }
  }
});

onBothPaths('an HTTP/1.0 client is reset when its body breaks off', async (t, start) => {
  const { client, origin } = await (await start()).send(lines('GET / HTTP/1.0'));
  await origin.head();
  origin.send(lines('HTTP/1.1 200 OK', CHUNKED) + chunk('part'));
  await client.head();
  await client.take(4);
  origin.socket.end();
  await client.rest();
  t.equal(client.error, 'ECONNRESET');
});

onBothPaths('a response that is ambiguous or is not HTTP gives 502', async (t, start) => {
  const relay = await start({ limits: { maxHeadBytes: 2000, maxHeaders: 40 } });
  const withHeaders = (...headers: string[]) => lines('HTTP/1.1 200 OK', ...headers) + LAST_CHUNK;
  for (const request of REQUESTS) {
    for (const response of [
      'SSH-2.0-OpenSSH\r\n',
      'HTTP/1.1 200 OK\nContent-Length: 0\n\n',
      lines('HTTP/1.1 099 Low'),
      lines('HTTP/1.1 200 O\x00K', 'Content-Length: 0'),
      lines('HTTP/1.1 101 Switching Protocols', 'Connection: Upgrade', 'Upgrade: x'),
      lines('HTTP/1.1 101 Switching Protocols'),
      withHeaders('Content-Length: 5', CHUNKED),
      withHeaders(CHUNKED, 'Content-Length: 5'),
      withHeaders('Content-Length: 5', 'Content-Length: 4'),
      withHeaders('Content-Length: -5'),
      withHeaders('Content-Length: 99999999999999999'),
      withHeaders('Transfer-Encoding: chunked, chunked'),
      withHeaders('Transfer-Encoding: chunked, gzip'),
      withHeaders('Transfer-Encoding: xchunked'),
      withHeaders('Content-Length : 5'),
      withHeaders('A: b\rC: d'),
      withHeaders('A: b', ' folded'),
      withHeaders(`A: ${'a'.repeat(2000)}`),
      `HTTP/1.1 200 OK\r\nA: ${'a'.repeat(100_000)}`,
      withHeaders(...Array(41).fill('A: b')),
    ]) {
      const { client, origin } = await relay.send(request);
      await origin.message();
      origin.send(response);
      const about = JSON.stringify(response.slice(0, 70));
      t.match(await client.message(), { status: 502, body: 'bad-response' }, about);
      await origin.rest();
    }
  }
});
