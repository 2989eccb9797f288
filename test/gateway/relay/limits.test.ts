import { chunk, CHUNKED, get, LAST_CHUNK, lines, ok, post } from '../../shared/forward/peer.ts';
import { eventually } from '../../support/eventually.ts';
import { aMoment, onBothPaths } from './harness.ts';

onBothPaths(
  'a malformed or ambiguous request is refused, and never passed on',
  async (t, start) => {
    const relay = await start();
    for (const [status, request] of [
      [400, post('Content-Length: 5', CHUNKED) + LAST_CHUNK],
      [400, post(CHUNKED, 'Content-Length: 5') + LAST_CHUNK],
      [400, post('Content-Length: 1', 'Content-Length: 2')],
      [400, post('Content-Length: 1, 1')],
      [400, post('Content-Length: +1')],
      [400, post('Content-Length: 0x1')],
      [400, post('Content-Length: 99999999999999999')],
      [400, post('Transfer-Encoding: gzip')],
      [400, post('Transfer-Encoding: ')],
      [400, post('Transfer-Encoding: identity, chunked')],
      [400, post('Transfer-Encoding: chunked, chunked')],
      [400, post(CHUNKED, CHUNKED)],
      [400, post('Transfer-Encoding: \x0bchunked')],
      [400, post('Transfer-Encoding : chunked')],
      [400, lines('POST / HTTP/1.0', CHUNKED) + LAST_CHUNK],
      [400, get('/', 'A: b', ' folded')],
      [400, get('/', 'A: b\nC: d')],
      [400, get('/', 'A: b\x00')],
      [400, get('/', 'Host: second.test')],
      [400, lines('GET / HTTP/1.1')],
      [400, 'GET / HTTP/1.1\nHost: gw.test\n\n'],
      [400, get('/a b')],
      [400, get('*')],
      [400, get('ftp://gw.test/')],
      [400, get('http://user@gw.test/')],
      [400, '\x16\x03\x01\x02\x00\x01'],
      [400, 'PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n'],
      [417, post('Expect: miracles')],
      [501, lines('CONNECT gw.test:443 HTTP/1.1', 'Host: gw.test:443')],
      [505, lines('GET / HTTP/2.0', 'Host: gw.test')],
    ] as const) {
      const client = relay.connect().send(request + get('/smuggled'));
      const refusal = { status, body: /^OpenSandbox Ingress: \w/ };
      t.match(await client.message(), refusal, JSON.stringify(request));
      t.equal(await client.rest(), '');
    }
    t.same(relay.heads, []);
  },
);

onBothPaths('a head may reach its limits and not pass them', async (t, start) => {
  const relay = await start();
  const ofSize = (bytes: number) => get('/', `A: ${'a'.repeat(bytes - get('/', 'A: ').length)}`);
  const withHeaders = (count: number) => get('/', ...Array(count - 1).fill('A: b'));
  t.equal((await (await relay.send(withHeaders(200))).origin.head()).values('a').length, 199);
  t.equal((await (await relay.send(ofSize(32_768))).origin.head()).values('a').length, 1);
  for (const request of [ofSize(32_769), withHeaders(201), `GET /${'a'.repeat(1 << 20)}`]) {
    t.equal((await relay.connect().send(request).message()).status, 431);
  }
  t.same(relay.statuses, [431, 431, 431]);
});

onBothPaths('endless trailers and chunk extensions are refused', async (t, start) => {
  const relay = await start();
  for (const endless of [`0\r\n${'A: b\r\n'.repeat(40_000)}`, `1;${'x'.repeat(200_000)}`]) {
    const { client, origin } = await relay.send(post(CHUNKED) + chunk('a'));
    client.send(endless);
    t.match((await client.message()).line, / 4(00|31) /);
    t.notMatch(await origin.rest(), /\r\n0\r\n/);
  }
});

onBothPaths('a head that is slow, however steady, gives 408', async (t, start) => {
  const relay = await start({ limits: { headTimeoutMs: 300 } });
  const [silent, steady] = [relay.connect(), relay.connect().send('GET /')];
  const drip = setInterval(() => steady.send('a'), 20);
  t.teardown(() => clearInterval(drip));
  t.equal((await silent.message()).status, 408);
  t.equal((await steady.message()).status, 408);
  await eventually('them to be closed', () => relay.listener.openConnections() === 0);
});

onBothPaths('an idle connection is closed, and a silent exchange is not', async (t, start) => {
  const relay = await start({ limits: { idleTimeoutMs: 200 } });
  const silent = await relay.send(get());
  const { client, origin } = await relay.send(get());
  await origin.head();
  origin.send(ok());
  await client.message();
  const drip = setInterval(() => client.send('\r\n'), 20);
  t.teardown(() => clearInterval(drip));
  t.equal(await client.rest(), '');
  silent.origin.send(ok('at last'));
  t.equal((await silent.client.message()).body, 'at last');
});

onBothPaths('a connection past the limit gets 503, until another closes', async (t, start) => {
  const relay = await start({ limits: { maxConnections: 2 } });
  const [first] = [await relay.send(get()), await relay.send(get())];
  const refused = await relay.connect().send(get()).message();
  t.same([refused.status, refused.values('retry-after')], [503, ['1']]);
  first.client.socket.resetAndDestroy();
  await eventually('a free place', () => relay.listener.openConnections() === 1);
  t.ok(await relay.send(get()));
});

onBothPaths(
  'draining finishes requests, closes idle clients and accepts no more',
  async (t, start) => {
    const relay = await start();
    const busy = await relay.send(get());
    await busy.origin.head();
    const idle = relay.connect();
    await eventually('it to be accepted', () => relay.listener.openConnections() === 2);
    let drained = false;
    const draining = relay.listener.drain(60_000).then(() => (drained = true));

    const late = relay.connect();
    await late.rest();
    t.equal(late.error, 'ECONNREFUSED');
    t.equal(await idle.rest(), '');
    idle.socket.end();
    await aMoment();
    t.notOk(drained);
    busy.origin.send(ok('finished'));
    const response = await busy.client.message();
    t.same([response.body, response.values('connection')], ['finished', ['close']]);
    busy.client.socket.end();
    await draining;
  },
);

onBothPaths('what outlasts the drain is cut off', async (t, start) => {
  const relay = await start();
  const stream = await relay.send(get());
  const tunnel = await relay.send(get('/', 'Connection: Upgrade', 'Upgrade: echo'));
  await Promise.all([stream.origin.head(), tunnel.origin.head()]);
  stream.origin.send(lines('HTTP/1.1 200 OK', CHUNKED));
  tunnel.origin.send(lines('HTTP/1.1 101 OK', 'Connection: Upgrade', 'Upgrade: echo'));
  await Promise.all([stream.client.head(), tunnel.client.head()]);
  await relay.listener.drain(100);
  for (const peer of [stream.client, stream.origin, tunnel.client, tunnel.origin]) {
    t.equal(await peer.rest(), '');
  }
});
