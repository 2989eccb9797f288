import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import type { Test } from 'tap';
import { WebSocket, WebSocketServer } from 'ws';
import { chunk, CHUNKED, get, LAST_CHUNK, lines, ok, post } from '../../shared/forward/peer.ts';
import { eventually } from '../../support/eventually.ts';
import { aMoment, answer, nodeSandbox, onBothPaths, writeUntilStalled } from './harness.ts';
import type { Relay, RelayOptions } from './harness.ts';

/** WebSocket goes through one library, and every other protocol through another. */
const PROTOCOLS = ['WebSocket', 'SPDY/3.1'];

const offer = (protocol: string, path = '/', ...headers: string[]) =>
  get(path, 'Connection: keep-alive, UPGRADE', `Upgrade: ${protocol}`, ...headers);
const accept = (protocol: string, ...headers: string[]) =>
  lines('HTTP/1.1 101 Switching', `Upgrade: ${protocol}`, 'Connection: Upgrade', ...headers);

async function tunnel(relay: Relay, protocol: string) {
  const { client, origin } = await relay.send(offer(protocol));
  await origin.head();
  origin.send(accept(protocol));
  await client.head();
  return { client, origin };
}

async function webSockets(t: Test, start: (options: RelayOptions) => Promise<Relay>) {
  const { port, server } = await nodeSandbox(t);
  const sandbox = new WebSocketServer({ server, perMessageDeflate: true });
  const relay = await start({ target: { port } });
  return async () => {
    const client = new WebSocket(`ws://127.0.0.1:${relay.port}`, ['chat']);
    const [[origin]] = await Promise.all([once(sandbox, 'connection'), once(client, 'open')]);
    t.teardown(() => client.terminate());
    return { client, origin: origin as WebSocket, relay };
  };
}

onBothPaths('a handshake keeps its path and headers, both ways', async (t, start) => {
  const relay = await start();
  for (const protocol of PROTOCOLS) {
    const sent = ['Origin: https://ui.test', 'Authorization: x', 'x-Name: \xe9', 'x-Name: 2'];
    const request = offer(protocol, '//a/../%2F?b', ...sent, 'OpenSandbox-Secure-Access: secret');
    const { client, origin } = await relay.send(request);
    const { line, headers, values } = await origin.head();
    t.equal(line, 'GET //a/../%2F?b HTTP/1.1');
    t.same(
      headers.filter((header) => !/^(host|connection|upgrade|x-forw)/i.test(header)),
      sent,
    );
    t.same([values('upgrade'), values('x-forwarded-host')], [[protocol], ['gw.test']]);
    t.same(values('host'), [`127.0.0.1:${relay.sandbox.port}`]);

    const reply = accept(protocol, 'Set-Cookie: a=\xe9', 'X-MIXED: 1', 'Set-Cookie: b=2');
    origin.send(`${reply}greeting`);
    t.equal(await client.take(reply.length + 8), `${reply}greeting`);
  }
  t.same(relay.statuses, [101, 101]);
});

onBothPaths('bytes sent ahead wait for the 101, and are lost with a refusal', async (t, start) => {
  const relay = await start();
  for (const protocol of PROTOCOLS) {
    const accepted = await relay.send(`${offer(protocol)}early`);
    await accepted.origin.head();
    accepted.client.send(', later');
    await aMoment();
    t.equal(accepted.origin.unread, '');
    accepted.origin.send(accept(protocol));
    t.equal(await accepted.origin.take(12), 'early, later');

    const refused = await relay.send(offer(protocol) + get('/smuggled'));
    await refused.origin.head();
    refused.origin.send(ok('no'));
    t.equal(await refused.origin.rest(), '');
  }
});

onBothPaths('an upgrade may follow plain requests on the same connection', async (t, start) => {
  const relay = await start();
  const { client, origin } = await relay.send(get() + offer('websocket'));
  await origin.head();
  origin.send(ok('plain'));
  const upgraded = await relay.sandbox.accept();
  await upgraded.head();
  upgraded.send(accept('websocket'));
  t.same([(await client.message()).body, (await client.head()).status], ['plain', 101]);
});

onBothPaths('refused handshakes are relayed whole, and leave no socket open', async (t, start) => {
  const relay = await start();
  const big = 'x'.repeat(1 << 20);
  for (let i = 0; i < 200; i++) {
    const body = i < 4 ? big : 'nothing here';
    const { client, origin } = await relay.send(offer(PROTOCOLS[i % 2]));
    await origin.head();
    const framed =
      i % 4 < 2 ? [CHUNKED, chunk(body) + LAST_CHUNK] : [`Content-Length: ${body.length}`, body];
    origin.send(lines('HTTP/1.1 404 Not Found', framed[0]) + framed[1]);
    const response = await client.message();
    if (response.status !== 404 || response.body !== body) t.fail(`handshake ${i}`);
    await Promise.all([client.rest(), origin.rest()]);
    client.socket.end();
  }
  t.ok(await eventually('no connections', () => relay.listener.openConnections() === 0));
});

onBothPaths('a handshake may be answered here, or fail', async (t, start) => {
  const relay = await start({
    decide: ({ url }, pass) => (url === '/' ? pass() : answer(401, 'no')),
  });
  for (const protocol of PROTOCOLS) {
    t.equal((await relay.connect().send(offer(protocol, '/locked')).message()).status, 401);
    const { client, origin } = await relay.send(offer(protocol));
    await origin.head();
    origin.socket.resetAndDestroy();
    t.match(await client.message(), { status: 502, body: 'reset' });
  }
});

onBothPaths('a client that leaves during its handshake ends it', async (t, start) => {
  const relay = await start();
  for (const protocol of PROTOCOLS) {
    for (const leave of ['destroy', 'resetAndDestroy'] as const) {
      const { client, origin } = await relay.send(offer(protocol));
      await origin.head();
      client.socket[leave]();
      t.equal(await origin.rest(), '');
    }
  }
});

onBothPaths('an h2c offer is relayed as a plain request', async (t, start) => {
  const h2c = ['Connection: Upgrade, HTTP2-Settings', 'Upgrade: h2c', 'HTTP2-Settings: AAMAAABk'];
  const { client, origin } = await (await start()).send(`${post(...h2c, 'Content-Length: 2')}hi`);
  const request = await origin.message();
  t.equal(request.body, 'hi');
  t.notMatch(request.headers.join(), /upgrade|http2/i);
  origin.send(ok('one'));
  t.equal((await client.message()).body, 'one');
  client.send(get('/', ...h2c));
  await origin.head();
  origin.send(accept('h2c'));
  t.equal((await client.message()).status, 502, 'and the sandbox cannot accept it');
});

onBothPaths('a tunnel may be half closed, from either side', async (t, start) => {
  const relay = await start();
  for (const [first, second] of [
    ['client', 'origin'],
    ['origin', 'client'],
  ] as const) {
    const ends = await tunnel(relay, 'tcp');
    ends[first].send('question').socket.end();
    t.equal(await ends[second].rest(), 'question');
    ends[second].send('reply').socket.end();
    t.equal(await ends[first].rest(), 'reply');
  }
  await relay.settled();
});

onBothPaths(
  'a WebSocket ends when one side does, though the other never closes',
  async (t, start) => {
    const relay = await start();
    for (const side of ['client', 'origin'] as const) {
      for (const leave of ['destroy', 'resetAndDestroy'] as const) {
        const ends = await tunnel(relay, 'websocket');
        ends[side].socket[leave]();
        t.equal(await ends[side === 'client' ? 'origin' : 'client'].rest(), '');
      }
    }
    await relay.settled();
    t.equal(relay.listener.openConnections(), 0);
  },
);

onBothPaths(
  'a tunnel holds back a fast sender, either way, and loses nothing',
  async (t, start) => {
    const relay = await start();
    for (const [from, to] of [
      ['client', 'origin'],
      ['origin', 'client'],
    ] as const) {
      const ends = await tunnel(relay, 'websocket');
      ends[to].socket.pause();
      const written = await writeUntilStalled(ends[from].socket, 'x'.repeat(1 << 20), 256 << 20);
      t.ok(written < 256 << 20);
      ends[from].socket.end();
      ends[to].socket.resume();
      t.equal((await ends[to].rest()).length, written);
    }
  },
);

onBothPaths('real WebSockets agree on extensions and carry large messages', async (t, start) => {
  const { client, origin } = await (await webSockets(t, start))();
  t.same([client.protocol, client.extensions], ['chat', 'permessage-deflate']);
  const message = randomBytes(2 << 20);
  origin.send(message);
  t.ok(message.equals((await once(client, 'message'))[0]));
  client.ping('there?');
  t.equal(String((await once(origin, 'ping'))[0]), 'there?');
});

onBothPaths('close codes pass unchanged, and so does their absence', async (t, start) => {
  const open = await webSockets(t, start);
  for (const [close, code] of [
    [(socket: WebSocket) => socket.close(4321), 4321],
    [(socket: WebSocket) => socket.close(), 1005],
    [(socket: WebSocket) => socket.terminate(), 1006],
  ] as const) {
    for (const [from, to] of [
      ['client', 'origin'],
      ['origin', 'client'],
    ] as const) {
      const ends = await open();
      close(ends[from]);
      t.equal((await once(ends[to], 'close'))[0], code);
      await ends.relay.settled();
    }
  }
});
