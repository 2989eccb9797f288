// The gateway with many routes, with many open WebSockets, and with more clients than it can serve.
import { setTimeout as sleep } from 'node:timers/promises';
import { renewalToml, startServer, type TestServer } from '../test/support/control-plane.ts';
import { inParallel, optIn } from '../test/support/deployment.ts';
import { startRedis } from '../test/support/redis.ts';
import { withScope, type Scope } from '../test/support/scope.ts';
import { atLeast, atMost, contest, ratio } from './relay-rig/contest.ts';
import { openWebSocket, wrkLoad } from './relay-rig/loads.ts';
import { startAppOrigin, startStaticOrigin } from './relay-rig/origins.ts';
import { canRun, megabytes, reserveProxyCore, rssBytes } from './relay-rig/processes.ts';
import { routeTo, startHaproxy, startOurs } from './relay-rig/proxies.ts';
import { percentile, printTable, progress, type Benchmark } from './report.ts';

const ROUTES_IN_USE = 1000;
const INTERVAL_SECONDS = 5;
const EXTEND_SECONDS = 7200;

export const run: Benchmark = async ({ quick }) => {
  if (!canRun('haproxy', 'nginx', 'wrk')) return;
  reserveProxyCore();
  const routes = await withScope((scope) => manyRoutes(scope, quick));
  await withScope((scope) => newcomers(scope, quick ? 1 : 5));
  const few = await withScope((scope) => idleWebSockets(scope, 800));
  const many = await withScope((scope) => idleWebSockets(scope, 8000));
  printTable(
    'Idle WebSockets, one a sandbox',
    [few, many].map(({ count, heapEach, rssEach, renewed }) => ({
      WebSockets: count,
      'Heap each': `${heapEach.toFixed(1)} KB`,
      'RSS each': `${rssEach.toFixed(1)} KB`,
      'Sandboxes renewed': renewed,
    })),
  );
  printTable('Scale: required and measured', [
    atLeast('1,000 of 100,000 routes, against one route', 0.85, routes.spread),
    atMost('Table of 100,000 routes', 100, routes.tableBytes / 1e6, ' MB'),
    atMost('8,000 idle WebSockets, RSS each', 25, many.rssEach, ' KB'),
    atLeast('Their sandboxes renewed', many.count, many.renewed, ''),
  ]);
};

async function manyRoutes(scope: Scope, quick: boolean) {
  const { dsn: redisDsn } = await startRedis(scope);
  const addressOf = (index: number) => `127.0.${1 + Math.floor(index / 250)}.${1 + (index % 250)}`;
  const addresses = Array.from({ length: ROUTES_IN_USE }, (_, index) => addressOf(index));
  const origin = await startStaticOrigin(scope, addresses);
  const entrant = async (routes: number) => {
    const server = await startOurs(scope, { redisDsn, routes });
    const inUse = Math.min(routes, ROUTES_IN_USE);
    const spread = Array.from({ length: inUse }, (_, i) => routeTo((i * routes) / inUse, origin));
    const load = wrkLoad(scope, { routes: spread, connections: 64 });
    return { server, load, routes, heap: await server.heapBytes(), rss: rssBytes(server.pid) };
  };
  const [one, some, all] = [await entrant(1), await entrant(10_000), await entrant(100_000)];
  const apart = await startOurs(scope, { redisDsn, routes: ROUTES_IN_USE, addressOf });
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
      : { rounds: 9, seconds: 2, warmUpSeconds: 4 },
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

/** Clients that connect for one request, while others keep the core fully busy. */
async function newcomers(scope: Scope, rounds: number) {
  const origin = await startStaticOrigin(scope);
  const routes = [routeTo(0, origin)];
  const busy = wrkLoad(scope, { routes, connections: 256 });
  const arriving = wrkLoad(scope, { routes, connections: 64, reconnects: true });
  const entrants = Object.entries({
    HAProxy: await startHaproxy(scope, origin.port),
    'ours, 1 worker': await startOurs(scope, {}),
    'ours, 2 workers on the one core': await startOurs(scope, { args: ['--workers=2'] }),
  }).map(([name, { port }]) => ({ name, port, rates: [] as number[], waits: [] as number[] }));
  for (let round = 1; round <= rounds; round++) {
    progress(`Newcomers: round ${round} of ${rounds}`);
    for (const { port, rates, waits } of entrants) {
      const later = sleep(2000).then(() => arriving(port, 2));
      const [, { requests, p50Ms }] = await Promise.all([busy(port, 4), later]);
      rates.push(requests / 2);
      waits.push(p50Ms);
    }
  }
  printTable(
    'New connections beside 256 busy ones',
    entrants.map(({ name, rates, waits }) => ({
      Proxy: name,
      'Served a second': Math.round(percentile(rates, 0.5)),
      'p50 ms': Math.round(percentile(waits, 0.5)),
    })),
  );
}

/** The sandboxes are sleeping processes of a real server. One app answers for them all. */
async function idleWebSockets(scope: Scope, count: number) {
  progress(`creating ${count} sandboxes`);
  const { dsn: redisDsn } = await startRedis(scope);
  const server = await startServer(scope, { toml: renewalToml(redisDsn) });
  const create = async () => (await server.create({ timeout: 3600, ...optIn(EXTEND_SECONDS) })).id;
  const ids: string[] = await inParallel(count, create);

  progress(`opening ${count} WebSockets`);
  const origin = await startAppOrigin(scope);
  const gateway = await startOurs(scope, {
    redisDsn,
    routes: count,
    idOf: (index) => ids[index],
    args: [`--renew-intent-min-interval=${INTERVAL_SECONDS}`],
  });
  const [heapBefore, rssBefore] = [await gateway.heapBytes(), rssBytes(gateway.pid)];
  for (let opened = 0; opened < count; opened += 100) {
    const open = (id: string) => openWebSocket(gateway.port, `${id}-${origin.port}`);
    const sockets = await Promise.all(ids.slice(opened, opened + 100).map(open));
    scope.teardown(() => sockets.forEach((socket) => socket.terminate()));
  }

  // After this, a renewal comes from an open stream's silence, and not from its handshake.
  await sleep(2000 * INTERVAL_SECONDS);
  const since = Date.now();
  await sleep(2000 * INTERVAL_SECONDS);
  const rssEach = (rssBytes(gateway.pid) - rssBefore) / count / 1000;
  const heapEach = ((await gateway.heapBytes()) - heapBefore) / count / 1000;
  return { count, heapEach, rssEach, renewed: await countRenewed(server, since) };
}

async function countRenewed(server: TestServer, since: number): Promise<number> {
  let renewed = 0;
  for (let page = 1; ; page++) {
    const { body } = await server.call('GET', `/v1/sandboxes?pageSize=200&page=${page}`);
    for (const { expiresAt } of body.items) {
      if (Date.parse(expiresAt) > since + 1000 * EXTEND_SECONDS) renewed++;
    }
    if (!body.pagination.hasNextPage) return renewed;
  }
}
