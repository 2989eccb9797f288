import { setTimeout as sleep } from 'node:timers/promises';
import { chunk, CHUNKED, get, LAST_CHUNK, lines, ok } from '../../shared/forward/peer.ts';
import { post, scriptedSandbox } from '../../shared/forward/peer.ts';
import { eventually } from '../../support/eventually.ts';
import { aMoment, nodeSandbox, onBothPaths, writeUntilStalled } from './harness.ts';

const MiB = 1 << 20;
/** Far more than the kernel's buffers on both sides of the relay. */
const FLOOD = 256 * MiB;
const BLOCK = 'x'.repeat(MiB);

onBothPaths('pipelined requests go one at a time and in order, usual or not', async (t, start) => {
  let running = 0;
  let overlapped = false;
  const { port } = await nodeSandbox(t, async (req, res) => {
    overlapped ||= ++running > 1;
    const body = Buffer.concat(await req.toArray());
    running--;
    res.end(`${req.url}${body}`);
  });
  const relay = await start({
    target: { port },
    decide: ({ url }, pass) =>
      url === '/wait' ? { kind: 'wait', settle: () => sleep(1).then(() => pass()) } : pass(),
  });
  const round = [
    [get('/a'), '/a'],
    [`${post('Content-Length: 3')}one`, '/one'],
    [get('/wait'), '/wait'],
    [`\r\n${post(CHUNKED)}${chunk('two')}${LAST_CHUNK}`, '/two'],
    [`${post('Connection: Upgrade', 'Upgrade: h2c', 'Content-Length: 5')}three`, '/three'],
    [lines('GET /old HTTP/1.0', 'Connection: keep-alive'), '/old'],
  ];
  const script = Array(100).fill(round).flat() as string[][];
  const client = relay.connect().send(script.map(([request]) => request).join(''));
  const bodies = [];
  while (bodies.length < script.length) bodies.push((await client.message()).body);
  t.same(
    bodies,
    script.map(([, body]) => body),
  );
  t.notOk(overlapped);
});

onBothPaths('a bad request behind a good one is refused after its response', async (t, start) => {
  const { client, origin } = await (await start()).send(`${get()}nonsense\r\n\r\n`);
  await origin.head();
  origin.send(ok('first'));
  t.equal((await client.message()).body, 'first');
  t.equal((await client.message()).status, 400);
});

onBothPaths('nothing after Connection: close is relayed', async (t, start) => {
  const relay = await start();
  const { client, origin } = await relay.send(get('/', 'Connection: close') + get('/after'));
  await origin.head();
  origin.send(ok('last'));
  t.same((await client.message()).values('connection'), ['close']);
  t.equal(await client.rest(), '');
  t.equal(relay.heads.length, 1);
});

onBothPaths('a client that half-closes gets its responses, however late', async (t, start) => {
  const relay = await start();
  const { client, origin } = await relay.send(get('/one') + get('/two'));
  client.socket.end();
  await origin.head();
  origin.send(ok('one'));
  await origin.head();
  t.equal(await origin.rest(), '', 'the sandbox is told, as it would have been');
  origin.send(ok('two'));
  t.same([(await client.message()).body, (await client.message()).body], ['one', 'two']);
  t.equal(await client.rest(), '');
});

onBothPaths('a flood of one-byte chunks arrives whole', async (t, start) => {
  const { client, origin } = await (await start()).send(get());
  await origin.head();
  origin.send(lines('HTTP/1.1 200 OK', CHUNKED) + chunk('x').repeat(30_000) + LAST_CHUNK);
  t.ok((await client.message()).body === 'x'.repeat(30_000));
});

onBothPaths(
  'clients that leave, before the head or after it, cancel their requests',
  async (t, start) => {
    let open = 0;
    const { port } = await nodeSandbox(t, (req, res) => {
      if (req.url === '/last') return void res.end('served');
      open++;
      res.on('close', () => open--);
      if (req.url === '/stream') res.write('event');
    });
    const relay = await start({ target: { port } });
    const clients = Array.from({ length: 40 }, (_, i) =>
      relay.connect().send(get(i < 20 ? '/silent' : '/stream')),
    );
    await eventually('the requests to arrive', () => open === 40);
    await Promise.all(clients.slice(20).map((client) => client.head()));
    clients.forEach(({ socket }, i) => (i % 2 ? socket.destroy() : socket.resetAndDestroy()));
    await eventually('the sandbox to see them go', () => open === 0);
    await eventually('their connections to close', () => relay.listener.openConnections() === 0);
    t.same(relay.statuses.toSorted(), [...Array(20).fill(200), ...Array(20).fill(499)]);
    t.equal((await relay.connect().send(get('/last')).message()).body, 'served');
  },
);

onBothPaths('an upload that breaks off is not made to look whole', async (t, start) => {
  const relay = await start();
  for (const breakOff of ['end', 'resetAndDestroy', 'nonsense'] as const) {
    const { client, origin } = await relay.send(post(CHUNKED) + chunk('part'));
    await origin.head();
    await origin.chunk();
    if (breakOff === 'nonsense') client.send('zz\r\n');
    else client.socket[breakOff]();
    t.equal(await origin.rest(), '');
    if (breakOff !== 'resetAndDestroy') t.equal((await client.message()).status, 400);
  }
});

onBothPaths('request and response may stream at the same time', async (t, start) => {
  const { client, origin } = await (await start()).send(post('Content-Length: 8'));
  await origin.head();
  origin.send(lines('HTTP/1.1 200 OK', CHUNKED));
  await client.head();
  for (const word of ['ping', 'pong']) {
    client.send(word);
    origin.send(chunk(await origin.take(4)));
    t.equal(await client.chunk(), word);
  }
});

onBothPaths('an upload goes on after an early response', async (t, start) => {
  const relay = await start();
  const { client, origin } = await relay.send(post(`Content-Length: ${8 * MiB}`));
  await origin.head();
  origin.send(ok('accepted'));
  t.equal((await client.message()).body, 'accepted');
  client.send(BLOCK.repeat(8));
  t.equal((await origin.take(8 * MiB)).length, 8 * MiB);
  await relay.settled();
});

onBothPaths('a client that leaves after an early response ends its upload', async (t, start) => {
  const { client, origin } = await (await start()).send(post('Content-Length: 100'));
  await origin.head();
  origin.send(ok());
  await client.message();
  client.socket.destroy();
  t.equal(await origin.rest(), '');
});

onBothPaths('a sandbox that refuses an upload and closes is heard', async (t, start) => {
  const { port } = await scriptedSandbox(t, async (origin) => {
    const { line } = await origin.head();
    const refusal = lines('HTTP/1.1 413 Too Large', 'Content-Length: 0', 'Connection: close');
    origin.send(line.startsWith('POST') ? refusal : ok('next')).socket.destroy();
  });
  const client = (await start({ target: { port } })).connect();
  for (let i = 0; i < 5; i++) {
    client.send(post(`Content-Length: ${8 * MiB}`) + BLOCK.repeat(8));
    t.equal((await client.message()).status, 413);
  }
  t.equal((await client.send(get()).message()).body, 'next');
});

onBothPaths(
  'a client that stops reading stops the sandbox, and loses nothing',
  async (t, start) => {
    const relay = await start();
    for (const request of [get(), post(CHUNKED) + LAST_CHUNK]) {
      const { client, origin } = await relay.send(request);
      await origin.message();
      client.socket.pause();
      origin.send(lines('HTTP/1.1 200 OK'));
      const written = await writeUntilStalled(origin.socket, BLOCK, FLOOD);
      t.ok(written < FLOOD);
      origin.socket.end();
      client.socket.resume();
      t.equal((await client.message()).body.length, written);
    }
  },
);

onBothPaths('a sandbox that stops reading stops its client and no other', async (t, start) => {
  const relay = await start();
  const { client, origin } = await relay.send(post(`Content-Length: ${2 * FLOOD}`));
  origin.socket.pause();
  t.ok((await writeUntilStalled(client.socket, BLOCK, FLOOD)) < FLOOD);

  const other = await relay.send(get());
  await other.origin.head();
  other.origin.send(ok('served'));
  t.equal((await other.client.message()).body, 'served');

  client.socket.resetAndDestroy();
  await relay.settled();
  t.pass('the stalled client is seen to go, though nothing reads its socket');
});

onBothPaths('a flood of pipelined requests is held back', async (t, start) => {
  const relay = await start();
  const { client } = await relay.send(get());
  t.ok((await writeUntilStalled(client.socket, get().repeat(30_000), FLOOD)) < FLOOD);
  t.equal(relay.heads.length, 1);
});

onBothPaths('a verdict that waits holds the request, body and all', async (t, start) => {
  let wake = () => {};
  const woken = new Promise<void>((resolve) => (wake = resolve));
  const relay = await start({
    decide: (_head, pass) => ({ kind: 'wait', settle: () => woken.then(() => pass()) }),
  });
  relay.connect().send(post(`Content-Length: ${MiB}`) + BLOCK);
  await aMoment();
  t.equal(relay.sandbox.peers.length, 0);
  wake();
  t.ok((await (await relay.sandbox.accept()).message()).body === BLOCK);
});

onBothPaths('a client that leaves while its verdict waits is given up', async (t, start) => {
  let waiting = 0;
  const relay = await start({
    decide: (_head, pass) => ({
      kind: 'wait',
      settle: (signal) =>
        new Promise((resolve) => {
          waiting++;
          signal.addEventListener('abort', () => resolve(pass()));
        }),
    }),
  });
  const requests = [get(), get('/', 'Connection: Upgrade', 'Upgrade: websocket')];
  const clients = [...requests, ...requests].map((request) => relay.connect().send(request));
  await eventually('the verdicts to wait', () => waiting === 4);
  clients.forEach(({ socket }, i) => (i < 2 ? socket.destroy() : socket.resetAndDestroy()));
  await eventually('them to be given up', () => relay.heads.length === 4);
  await relay.settled();
  t.equal(relay.sandbox.peers.length, 0);
});
