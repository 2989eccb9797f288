// The gateway with many routes and with many open WebSockets, at one size and at ten times that.
import { eventually } from '../test/support/eventually.ts';
import { startRedis, type TestRedis } from '../test/support/redis.ts';
import { withScope, type Scope } from '../test/support/scope.ts';
import { atLeast, atMost, contest, ratio } from './relay-rig/contest.ts';
import { openWebSocket, wrkLoad } from './relay-rig/loads.ts';
import { startAppOrigin, startStaticOrigin } from './relay-rig/origins.ts';
import { canRun, megabytes, reserveProxyCore, rssBytes } from './relay-rig/processes.ts';
import { routeTo, startHaproxy, startOurs } from './relay-rig/proxies.ts';
import { printTable, progress, type Benchmark } from './report.ts';

const ROUTES_IN_USE = 1000;
const QUEUE = 'opensandbox:renew:intent';
const INTERVAL_SECONDS = 2;

export const run: Benchmark = async ({ quick }) => {
  if (!canRun('nginx', 'wrk')) return;
  reserveProxyCore();
  await withScope(async (scope) => {
    const redis = await startRedis(scope);
    const routes = await withScope((inner) => manyRoutes(inner, redis, quick));
    const few = await withScope((inner) => idleWebSockets(inner, redis, 800));
    const many = await withScope((inner) => idleWebSockets(inner, redis, 8000));
    printTable(
      'Idle WebSockets, one a sandbox',
      [few, many].map(({ count, heapEach, rssEach, renewed }) => ({
        WebSockets: count,
        'Heap each': `${heapEach.toFixed(1)} KB`,
        'RSS each': `${rssEach.toFixed(1)} KB`,
        'Sandboxes with a fresh intent': renewed,
      })),
    );
    printTable('Scale: required and measured', [
      atLeast('1,000 of 100,000 routes, against one route', 0.85, routes.spread),
      atMost('Table of 100,000 routes', 100, routes.tableBytes / 1e6, ' MB'),
      atMost('8,000 idle WebSockets, RSS each', 25, many.rssEach, ' KB'),
      atLeast('Their sandboxes with a fresh intent', many.count, many.renewed, ''),
    ]);
  });
};

async function manyRoutes(scope: Scope, redis: TestRedis, quick: boolean) {
  const addressOf = (index: number) => `127.0.${1 + Math.floor(index / 250)}.${1 + (index % 250)}`;
  const addresses = Array.from({ length: ROUTES_IN_USE }, (_, index) => addressOf(index));
  const origin = await startStaticOrigin(scope, addresses);
  const entrant = async (routes: number) => {
    const server = await startOurs(scope, { redisDsn: redis.dsn, routes });
    const inUse = Math.min(routes, ROUTES_IN_USE);
    const spread = Array.from({ length: inUse }, (_, i) => routeTo((i * routes) / inUse, origin));
    const load = wrkLoad(scope, { routes: spread, connections: 64 });
    return { server, load, routes, heap: await server.heapBytes(), rss: rssBytes(server.pid) };
  };
  const [one, some, all] = [await entrant(1), await entrant(10_000), await entrant(100_000)];
  const apart = await startOurs(scope, { redisDsn: redis.dsn, routes: ROUTES_IN_USE, addressOf });
  const toApart = Array.from({ length: ROUTES_IN_USE }, (_, i) => routeTo(i, origin));
  const scores = await contest(
    'Requests spread over many routes',
    {
      'one route': one,
      '1,000 of 10,000, at one address': some,
      '1,000 of 100,000, at one address': all,
      'HAProxy, one address': { server: await startHaproxy(scope, origin.port), load: one.load },
      'HAProxy, 1,000 addresses in turn': {
        server: await startHaproxy(scope, origin.port, addresses),
        load: one.load,
      },
      '1,000, each at its own address': {
        server: apart,
        load: wrkLoad(scope, { routes: toApart, connections: 64 }),
      },
    },
    quick
      ? { rounds: 1, seconds: 1, warmUpSeconds: 1 }
      : { rounds: 5, seconds: 2, warmUpSeconds: 3 },
  );
  printTable(
    'The route table',
    [some, all].map(({ routes, heap, rss }) => ({
      Routes: routes,
      Heap: megabytes(heap - one.heap),
      'RSS, just after loading': megabytes(rss - one.rss),
    })),
  );
  const spread = ratio(scores['1,000 of 100,000, at one address'], scores['one route']);
  return { spread, tableBytes: all.heap - one.heap };
}

async function idleWebSockets(scope: Scope, redis: TestRedis, count: number) {
  progress(`opening ${count} WebSockets`);
  const origin = await startAppOrigin(scope);
  const args = [`--renew-intent-min-interval=${INTERVAL_SECONDS}`];
  const gateway = await startOurs(scope, { redisDsn: redis.dsn, routes: count, args });
  const [heapBefore, rssBefore] = [await gateway.heapBytes(), rssBytes(gateway.pid)];
  for (let opened = 0; opened < count; opened += 100) {
    const batch = Array.from({ length: 100 }, (_, i) => routeTo(opened + i, origin));
    const sockets = await Promise.all(batch.map((route) => openWebSocket(gateway.port, route)));
    scope.teardown(() => sockets.forEach((socket) => socket.terminate()));
  }

  // Only what is observed from now on counts: it comes from silence, not from the handshakes.
  const since = Date.now();
  const renewed = new Set<string>();
  const allRenewed = async () => {
    for (const text of (await redis.client.rpop(QUEUE, 10_000)) ?? []) {
      const intent = JSON.parse(text);
      if (Date.parse(intent.observed_at) > since) renewed.add(intent.sandbox_id);
    }
    return renewed.size === count;
  };
  // A shortfall is for the table to show.
  await eventually('intents', allRenewed, 5000 * INTERVAL_SECONDS).catch(() => {});
  const rssEach = (rssBytes(gateway.pid) - rssBefore) / count / 1000;
  const heapEach = ((await gateway.heapBytes()) - heapBefore) / count / 1000;
  return { count, heapEach, rssEach, renewed: renewed.size };
}
