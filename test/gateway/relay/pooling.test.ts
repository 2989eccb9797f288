import { CHUNKED, get, LAST_CHUNK, lines, ok, post } from '../../shared/forward/peer.ts';
import { freePort } from '../../support/ports.ts';
import { aMoment, onBothPaths, type Relay } from './harness.ts';

const STREAMED = post(CHUNKED) + LAST_CHUNK;

/** Leaves one idle connection in the pool, and returns the sandbox's end of it. */
async function warm(relay: Relay, request = get(), response = ok()) {
  const { client, origin } = await relay.send(request);
  await origin.message();
  origin.send(response);
  await client.message();
  await relay.settled();
  return origin;
}

onBothPaths('a connection serves one client after another', async (t, start) => {
  for (const request of [get(), STREAMED]) {
    const relay = await start();
    const origin = await warm(relay, request);
    for (const body of ['second', 'third']) {
      const client = relay.connect().send(request);
      await origin.message();
      origin.send(ok(body));
      t.equal((await client.message()).body, body);
      await relay.settled();
    }
    t.equal(relay.sandbox.peers.length, 1);
  }
});

onBothPaths(
  'a GET is sent again, once, if a pooled connection closes under it',
  async (t, start) => {
    const relay = await start();
    for (const second of ['answers', 'closes']) {
      const stale = await warm(relay);
      const client = relay.connect().send(get('/again'));
      await stale.head();
      stale.socket.destroy();
      const fresh = await relay.sandbox.accept();
      t.equal((await fresh.head()).line, 'GET /again HTTP/1.1');
      fresh.send(second === 'answers' ? ok('', 'Connection: close') : '').socket.end();
      t.equal((await client.message()).status, second === 'answers' ? 200 : 502);
    }
    t.equal(relay.sandbox.peers.length, 4);
  },
);

onBothPaths('no POST, no body and nothing half answered is sent again', async (t, start) => {
  const put = `${lines('PUT / HTTP/1.1', 'Host: gw.test', 'Content-Length: 1')}x`;
  for (const [request, partial] of [
    [post(), ''],
    [put, ''],
    [STREAMED, ''],
    [get(), 'HTTP/1.'],
  ]) {
    const relay = await start();
    const stale = await warm(relay, request);
    const client = relay.connect().send(request);
    await stale.message();
    stale.send(partial).socket.end();
    t.match(await client.message(), { status: 502, body: 'reset' });
    t.equal(relay.sandbox.peers.length, 1);
  }
});

onBothPaths('bytes beyond a response are given to nobody', async (t, start) => {
  for (const request of [get(), STREAMED]) {
    const relay = await start();
    const together = await warm(relay, request, ok('mine') + ok('poison'));
    await together.rest();
    const later = await warm(relay, request);
    await later.send(ok('poison')).rest();
    const { client, origin } = await relay.send(request);
    await origin.message();
    origin.send(ok('clean'));
    t.equal((await client.message()).body, 'clean');
  }
});

onBothPaths('a new instance at the same address gets a new connection', async (t, start) => {
  let instance = 'a';
  const relay = await start({ decide: (_head, pass) => pass({ instance }) });
  const old = await warm(relay);
  instance = 'b';
  const { origin } = await relay.send(post());
  t.equal((await origin.head()).line, 'POST / HTTP/1.1');
  t.equal(old.unread, '');
});

onBothPaths('evicting an instance closes its idle connections and no others', async (t, start) => {
  const relay = await start({ decide: ({ url }, pass) => pass({ instance: url }) });
  const evicted = await warm(relay, get('/a'));
  const kept = await warm(relay, get('/b'));
  relay.listener.evict('/a');
  await aMoment();
  t.same([evicted.ended, kept.ended], [true, false]);
});

onBothPaths('a connection in use when its instance is evicted is not kept', async (t, start) => {
  const relay = await start();
  const { client, origin } = await relay.send(get());
  await origin.head();
  relay.listener.evict('one');
  origin.send(ok('finished'));
  t.equal((await client.message()).body, 'finished');
  await relay.send(post());
  t.equal(await origin.rest(), '');
});

onBothPaths('an idle connection is closed before the sandbox would close it', async (t, start) => {
  const origin = await warm(await start(), get(), ok('', 'Keep-Alive: timeout=2'));
  t.equal(await origin.rest(), '');
});

onBothPaths('a closed port is explained, and the client stays connected', async (t, start) => {
  const relay = await start({ target: { port: await freePort() } });
  const client = relay.connect();
  for (const request of [get(), `${post('Content-Length: 2')}hi`, STREAMED, get()]) {
    t.match(await client.send(request).message(), { status: 502, body: 'refused' });
  }
});

onBothPaths(
  'a late head gives 504 if a limit is set, and a silent body never does',
  async (t, start) => {
    const relay = await start({ limits: { responseHeadTimeoutMs: 1000 } });
    const streaming = await relay.send(get());
    await streaming.origin.head();
    streaming.origin.send(lines('HTTP/1.1 200 OK', 'Content-Length: 4'));
    const uploading = await relay.send(post('Content-Length: 4'));
    for (const { client, origin } of [await relay.send(get()), await relay.send(STREAMED)]) {
      t.match(await client.message(), { status: 504, body: 'timeout' });
      await origin.rest();
    }
    streaming.origin.send('late');
    t.equal((await streaming.client.message()).body, 'late');
    t.equal(uploading.client.unread, '', 'the time runs from the end of the request');
  },
);

onBothPaths('no spelling of our own address leads back in', async (t, start) => {
  let target = {};
  const admin = await start();
  const relay = await start({ ownPorts: [admin.port], decide: (_head, pass) => pass(target) });
  for (const port of [relay.port, admin.port]) {
    for (const host of [
      '127.0.0.1',
      'localhost',
      '127.1',
      '2130706433',
      '0.0.0.0',
      '::ffff:7f00:1',
    ]) {
      target = { host, port };
      for (const request of [
        get(),
        STREAMED,
        get('/', 'Connection: Upgrade', 'Upgrade: websocket'),
      ]) {
        t.match(await relay.connect().send(request).message(), { body: 'loop' }, host);
      }
    }
  }
  t.equal(admin.heads.length, 0);
});
