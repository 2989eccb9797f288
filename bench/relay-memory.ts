// What hostile clients cost the gateway, and whether a million requests leave anything behind.
import { once } from 'node:events';
import { connect, type Socket } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import autocannon from 'autocannon';
import { INGRESS_TO_HEADER } from '../shared/header-names.ts';
import { startRedis } from '../test/support/redis.ts';
import { withScope, type Scope } from '../test/support/scope.ts';
import { atMost } from './relay-rig/contest.ts';
import { autocannonLoad } from './relay-rig/loads.ts';
import { MIB, startAppOrigin, startStaticOrigin } from './relay-rig/origins.ts';
import { canRun, megabytes, openDescriptors, reserveProxyCore } from './relay-rig/processes.ts';
import { cpuSeconds, rssBytes } from './relay-rig/processes.ts';
import { routeTo, startOurs, type Ours } from './relay-rig/proxies.ts';
import { printTable, progress, type Benchmark } from './report.ts';

const SLOW_CLIENTS = 1000;
/** Past every idle connection's time in the pool. */
const SETTLE_MS = 5000;

const head = (line: string, route: string, ...headers: string[]) =>
  [line, 'Host: gateway', `${INGRESS_TO_HEADER}: ${route}`, ...headers, '', ''].join('\r\n');

const UPLOAD = Buffer.alloc(16 * MIB);
const WEBSOCKET = ['Connection: Upgrade', 'Upgrade: websocket', 'Sec-WebSocket-Version: 13'];
WEBSOCKET.push('Sec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==');

/** None of these reads its socket. */
const SLOW: Record<string, (socket: Socket, route: string) => void> = {
  'stop reading a download': (socket, route) => socket.write(head('GET /endless HTTP/1.1', route)),
  'stall in a 30 KB head': (socket) => socket.write(`GET / HTTP/1.1\r\nA: ${'a'.repeat(30_000)}`),
  'upload to a stuck sandbox': (socket, route) => {
    socket.write(head('PUT /stuck HTTP/1.1', route, `Content-Length: ${UPLOAD.length}`));
    socket.write(UPLOAD);
  },
};

export const run: Benchmark = async ({ quick }) => {
  if (!canRun('nginx')) return;
  reserveProxyCore();
  await withScope(async (scope) => {
    const { dsn: redisDsn } = await startRedis(scope);
    const rows = [];
    for (const relay of quick ? ['auto'] : ['auto', 'standard']) {
      for (const kind of Object.keys(SLOW)) {
        rows.push(await withScope((inner) => slowClients(inner, redisDsn, relay, kind)));
      }
    }
    printTable('1,000 slow clients', rows);
    const soaked = await soak(scope, redisDsn, quick ? 50_000 : 1_000_000);
    const worst = Math.max(...rows.map((row) => row['RSS each, KB']));
    printTable('Memory: required and measured', [
      atMost('A slow client, at worst', 300, worst, ' KB'),
      atMost('Sockets left over', 0, soaked.descriptors, ''),
      atMost('Heap, against its level after warm-up', 1.1, soaked.heap),
    ]);
  });
};

async function slowClients(scope: Scope, redisDsn: string, relay: string, kind: string) {
  progress(`${SLOW_CLIENTS} clients that ${kind} (${relay})`);
  const [app, files] = [await startAppOrigin(scope), await startStaticOrigin(scope)];
  const gateway = await startOurs(scope, { redisDsn, routes: 2, args: [`--relay=${relay}`] });
  const others = autocannonLoad(routeTo(1, files), 8);
  await others(gateway.port, 1);
  const [heapBefore, rssBefore] = [await gateway.heapBytes(), rssBytes(gateway.pid)];
  for (let i = 0; i < SLOW_CLIENTS; i++) {
    const socket = connect(gateway.port, '127.0.0.1').pause();
    scope.teardown(() => socket.destroy());
    await once(socket, 'connect');
    SLOW[kind](
      socket.on('error', () => {}),
      routeTo(0, app),
    );
  }
  await untilIdle(gateway);
  const { requests, p99Ms } = await others(gateway.port, 1);
  const each = (bytes: number) => Math.round(bytes / SLOW_CLIENTS / 1000);
  return {
    'Clients that': kind,
    Relay: relay,
    'RSS each, KB': each(rssBytes(gateway.pid) - rssBefore),
    'Heap each, KB': each((await gateway.heapBytes()) - heapBefore),
    'Others served a second': requests,
    'Their p99 ms': p99Ms,
  };
}

/** Until every buffer on the way is full. */
async function untilIdle({ pid }: Ours): Promise<void> {
  for (let before = -1; cpuSeconds(pid) - before > 0.05; await sleep(500)) before = cpuSeconds(pid);
}

async function soak(scope: Scope, redisDsn: string, requests: number) {
  const [app, files] = [await startAppOrigin(scope), await startStaticOrigin(scope)];
  const gateway = await startOurs(scope, { redisDsn, routes: 2 });
  const level = async (amount: number) => {
    progress(`${amount} mixed requests`);
    const aborted = await mixedRequests(gateway, routeTo(0, app), routeTo(1, files), amount);
    await sleep(SETTLE_MS);
    const heap = await gateway.heapBytes();
    return { amount, aborted, heap, descriptors: openDescriptors(gateway.pid) };
  };
  const [before, after] = [await level(requests / 10), await level(requests)];
  printTable(
    'Mixed requests with aborts',
    Object.entries({ 'warm-up': before, then: after }).map(([stage, figures]) => ({
      Stage: stage,
      Requests: figures.amount,
      'Aborted besides': figures.aborted,
      'Heap afterwards': megabytes(figures.heap),
      'Open descriptors': figures.descriptors,
    })),
  );
  return { descriptors: after.descriptors - before.descriptors, heap: after.heap / before.heap };
}

/** Sends `amount` whole requests, and aborts others meanwhile. Returns how many were aborted. */
async function mixedRequests({ port }: Ours, toApp: string, toFiles: string, amount: number) {
  const via = (route: string) => ({ [INGRESS_TO_HEADER]: route });
  const whole = autocannon({
    url: `http://127.0.0.1:${port}`,
    connections: 32,
    amount,
    requests: [
      ...Array.from({ length: 16 }, () => ({ headers: via(toFiles) })),
      { headers: via(toApp), path: '/chunked' },
      { headers: via(toApp), method: 'POST', body: 'x'.repeat(2000) },
      { headers: { ...via(toFiles), Connection: 'Upgrade', Upgrade: 'h2c' } },
      { headers: via('unknown-80') },
    ],
  });
  const broken = [
    head('GET /event HTTP/1.1', toApp),
    head('GET /event HTTP/1.0', toApp),
    head('GET /reset HTTP/1.1', toApp),
    head('GET /large HTTP/1.1', toFiles),
    head('GET / HTTP/1.1', toApp, ...WEBSOCKET),
    head('PUT /stuck HTTP/1.1', toApp, 'Content-Length: 9', 'Expect: 100-continue'),
    'nonsense\r\n\r\n',
  ];
  let aborted = 0;
  let running = true;
  const aborting = (async () => {
    while (running) {
      const socket = connect(port, '127.0.0.1');
      socket.write(broken[aborted % broken.length]);
      await once(socket, 'data');
      if (aborted++ % 2) socket.destroy();
      else socket.resetAndDestroy();
    }
  })();
  const { errors, '5xx': failed } = await whole;
  running = false;
  await aborting;
  if (errors + failed > 0) throw new Error(`${errors + failed} whole requests failed`);
  return aborted;
}
