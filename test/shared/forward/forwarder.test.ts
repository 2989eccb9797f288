import { once } from 'node:events';
import { createServer, type IncomingMessage } from 'node:http';
import type { AddressInfo } from 'node:net';
import t, { type Test } from 'tap';
import { textAnswer } from '../../../shared/answers.ts';
import type { Exchange } from '../../../shared/forward/exchange.ts';
import { Forwarder, type ForwarderOptions } from '../../../shared/forward/forwarder.ts';
import { declineUpgrade } from '../../../shared/forward/upgrade-offer.ts';
import { createLogger } from '../../../shared/logger.ts';
import { eventually } from '../../support/eventually.ts';
import { connectPeer, get, lines, ok, post, scriptedSandbox } from './peer.ts';

// The forwarder in a plain node:http server, as the control plane uses it. The suite in
// test/gateway/relay covers what it relays.

t.jobs = 4;
const UPGRADE = ['Connection: Upgrade', 'Upgrade: websocket'];

async function startProxy(
  t: Test,
  options: Partial<ForwarderOptions> = {},
  admit: (req: IncomingMessage) => Promise<Partial<Exchange>> = async () => ({}),
) {
  const sandbox = await scriptedSandbox(t);
  const forwarder = new Forwarder({ log: createLogger('silent'), ...options });
  const counts = { seen: 0, done: 0 };
  const exchangeFor = async (req: IncomingMessage): Promise<Exchange> => {
    counts.seen++;
    return {
      target: { host: '127.0.0.1', port: sandbox.port, pathPrefix: '', instance: 'one' },
      path: req.url!,
      explain: (failure) => textAnswer(502, failure),
      done: () => counts.done++,
      ...(await admit(req)),
    };
  };
  const server = createServer(async (req, res) => {
    res.setHeader('X-Request-ID', 'r1');
    forwarder.forward(req, res, await exchangeFor(req));
  }).on('upgrade', async (req, socket, head) => {
    if (declineUpgrade(server, req, socket, head)) return;
    forwarder.upgrade(req, socket, head, await exchangeFor(req));
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  t.teardown(() => {
    server.close().closeAllConnections();
    forwarder.close();
  });
  const connect = () => connectPeer(t, (server.address() as AddressInfo).port);
  return { forwarder, sandbox, counts, connect };
}

t.test('its user may strip and rewrite headers', async (t) => {
  const proxy = await startProxy(t, { stripRequestHeaders: ['Cookie'] }, async () => ({
    rewriteResponse: (headers, status) => [...headers, 'X-Status', `${status}`],
  }));
  const client = proxy.connect().send(get('/', 'cookie: a', 'x-kept: 1'));
  const origin = await proxy.sandbox.accept();
  const { values } = await origin.head();
  t.same([values('cookie'), values('x-kept')], [[], ['1']]);
  origin.send(ok('', 'Set-Cookie: a=1', 'Set-Cookie: b=2'));
  const response = await client.message();
  t.same(['set-cookie', 'x-status', 'x-request-id'].map(response.values), [
    ['a=1', 'b=2'],
    ['200'],
    ['r1'],
  ]);
});

t.test(
  'a declined offer comes back as a plain request, on a connection that lives on',
  async (t) => {
    const proxy = await startProxy(t);
    const client = proxy.connect();
    client.send(`${post('Connection: Upgrade', 'Upgrade: h2c', 'Content-Length: 2')}hi`);
    const origin = await proxy.sandbox.accept();
    t.equal((await origin.message()).body, 'hi');
    origin.send(ok('plain'));
    t.equal((await client.message()).body, 'plain');

    client.send(`${get('/', ...UPGRADE)}early`);
    const tunnel = await proxy.sandbox.accept();
    await tunnel.head();
    tunnel.send(lines('HTTP/1.1 101 Switching', ...UPGRADE));
    t.equal((await client.head()).status, 101);
    t.equal(await tunnel.take(5), 'early');
    proxy.forwarder.close();
    await Promise.all([client.rest(), tunnel.rest()]);
    t.ok(await eventually('both to be done', () => proxy.counts.done === 2));
  },
);

t.test('100 Continue is sent once', async (t) => {
  const proxy = await startProxy(t);
  const client = proxy.connect().send(post('Expect: 100-continue', 'Content-Length: 1'));
  const origin = await proxy.sandbox.accept();
  await origin.head();
  origin.send(ok());
  t.same([(await client.head()).status, (await client.head()).status], [100, 200]);
});

t.test('a client that left during admission is not forwarded', async (t) => {
  const proxy = await startProxy(t, {}, ({ socket }) => {
    return new Promise((resolve) => socket.resume().on('close', () => resolve({})));
  });
  const clients = [get(), get('/', ...UPGRADE)].map((request) => proxy.connect().send(request));
  await eventually('admission', () => proxy.counts.seen === 2);
  for (const { socket } of clients) socket.resetAndDestroy();
  await eventually('both to be done', () => proxy.counts.done === 2);
  t.equal(proxy.sandbox.peers.length, 0);
});

t.test("a request that cannot be relayed is refused in its user's words", async (t) => {
  const proxy = await startProxy(t, { refuse: ({ status }) => textAnswer(status, 'my words') });
  for (const request of [get('/', 'Host: twice'), get('/', 'Host: twice', ...UPGRADE)]) {
    t.match(await proxy.connect().send(request).message(), { status: 400, body: 'my words' });
  }
  t.equal(proxy.counts.done, 2);
});

t.test('the pools of 500 sandboxes are gone soon after the sandboxes', async (t) => {
  const sandboxes = await Promise.all(
    Array.from({ length: 500 }, () =>
      scriptedSandbox(t, async (origin) => origin.head().then(() => origin.send(ok()))),
    ),
  );
  const proxy = await startProxy(t, {}, async ({ url = '' }) => {
    const { port } = sandboxes[Number(url.slice(1))];
    return { target: { host: '127.0.0.1', port, pathPrefix: '', instance: url } };
  });
  const client = proxy.connect();
  for (const index of sandboxes.keys()) await client.send(get(`/${index}`)).message();
  t.ok(proxy.forwarder.pools > 0);
  for (const { peers } of sandboxes) peers[0].socket.destroy();
  t.ok(await eventually('no pools', () => proxy.forwarder.pools === 0));
});
