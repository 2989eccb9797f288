// What a request costs, beside other proxies. BENCH_CHART=docs/benchmarks.svg keeps the chart.
import { mkdirSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { ROOT } from '../test/support/programs.ts';
import { startRedis } from '../test/support/redis.ts';
import { withScope, type Scope } from '../test/support/scope.ts';
import { drawChart } from './relay-rig/chart.ts';
import {
  atLeast,
  atMost,
  contest,
  printScores,
  ratio,
  runRounds,
  type Schedule,
  type Scores,
} from './relay-rig/contest.ts';
import { autocannonLoad, echoLoad, wrkLoad, type Load } from './relay-rig/loads.ts';
import { MIB, startAppOrigin, startStaticOrigin } from './relay-rig/origins.ts';
import { canRun, reserveProxyCore, type Server } from './relay-rig/processes.ts';
import * as proxies from './relay-rig/proxies.ts';
import { printTable, progress, type Benchmark } from './report.ts';

const CONNECTIONS = 64;
const LARGE_CONNECTIONS = 16;

export const run: Benchmark = async ({ quick }) => {
  if (!canRun('haproxy', 'nginx', 'caddy', 'wrk')) return;
  reserveProxyCore();
  if (quick) console.log('A quick run measures Node before its compiler has warmed up.');
  const schedule: Schedule = quick
    ? { rounds: 1, seconds: 1, warmUpSeconds: 1 }
    : { rounds: 9, seconds: 2, warmUpSeconds: 4 };
  const brief = quick ? schedule : { ...schedule, rounds: 5, warmUpSeconds: 2 };
  await withScope(async (scope) => {
    const { dsn: redisDsn } = await startRedis(scope);
    const [files, app] = [await startStaticOrigin(scope), await startAppOrigin(scope)];
    const ours = await proxies.startOurs(scope, { redisDsn });
    const haproxy = await proxies.startHaproxy(scope, files.port);
    const appHaproxy = await proxies.startHaproxy(scope, app.port);
    const [toFiles, toApp] = [proxies.routeTo(0, files), proxies.routeTo(0, app)];
    const race = (title: string, load: Load, servers: Record<string, Server>, when = brief) => {
      const entrants = Object.entries(servers).map(([name, server]) => [name, { server, load }]);
      return contest(title, Object.fromEntries(entrants), when);
    };

    const smallLoad = await fasterDriver(scope, haproxy, toFiles);
    const small = await race(
      '128-byte replies, 64 connections',
      smallLoad,
      {
        HAProxy: haproxy,
        nginx: await proxies.startNginx(scope, files.port),
        ours,
        'ours, standard path': await proxies.startOurs(scope, {
          redisDsn,
          args: ['--relay=standard'],
        }),
        Caddy: await proxies.startCaddy(scope, files.port),
        'http-proxy-3': await proxies.startPlainProxy(scope, files.port),
      },
      schedule,
    );
    // In a short round, the slowest hundredth is mostly the opening of its connections.
    const steady = quick ? schedule : { ...brief, seconds: 10 };
    await race('128-byte replies, in long rounds', smallLoad, { HAProxy: haproxy, ours }, steady);
    const options = await costOfOptions(smallLoad, redisDsn, schedule, quick ? 1 : 5);

    const connections = LARGE_CONNECTIONS;
    const download = wrkLoad(scope, { routes: [toFiles], connections, path: '/large' });
    const upload = wrkLoad(scope, { routes: [toApp], connections, uploadBytes: MIB });
    const echo = echoLoad(toApp, CONNECTIONS);
    const charted = {
      '128-byte replies': small,
      '1 MiB downloads': await race('1 MiB downloads', download, { HAProxy: haproxy, ours }),
      '1 MiB uploads': await race('1 MiB uploads', upload, { HAProxy: appHaproxy, ours }),
      'WebSocket echo': await race('WebSocket echo', echo, { HAProxy: appHaproxy, ours }, schedule),
    };
    printRequirements(charted, options);
    const path = process.env.BENCH_CHART ?? join(ROOT, '.cache', 'benchmarks.svg');
    mkdirSync(dirname(path), { recursive: true });
    writeFileSync(
      path,
      drawChart(charted, (name) => name.startsWith('ours')),
    );
    progress(`drew ${path}`);
  });
};

/** Two runs of one program differ by a few per cent for life, so each trial has new processes. */
async function costOfOptions(
  load: Load,
  redisDsn: string,
  schedule: Schedule,
  trials: number,
): Promise<Scores> {
  const title = 'The cost of intents and of metrics, side by side on one core';
  const variants = {
    'intents off': {},
    'intents on': { redisDsn },
    'intents and metrics on': { redisDsn, args: ['--admin-port=0'] },
  };
  const closely = { ...schedule, together: true, rounds: Math.min(schedule.rounds, 3) };
  const all: Scores = {};
  for (let trial = 0; trial < trials; trial++) {
    const scores = await withScope(async (scope) => {
      const entrants = Object.entries(variants).map(async ([name, options]) => [
        name,
        { server: await proxies.startOurs(scope, options), load },
      ]);
      return runRounds(title, Object.fromEntries(await Promise.all(entrants)), closely);
    });
    for (const [name, rounds] of Object.entries(scores)) (all[name] ??= []).push(...rounds);
  }
  printScores(title, all);
  return all;
}

/** autocannon, unless it is itself the bottleneck. */
async function fasterDriver(scope: Scope, proxy: Server, route: string): Promise<Load> {
  const autocannon = autocannonLoad(route, CONNECTIONS);
  const wrk = wrkLoad(scope, { routes: [route], connections: CONNECTIONS });
  const share = (await autocannon(proxy.port, 2)).requests / (await wrk(proxy.port, 2)).requests;
  const chosen = share >= 0.9 ? 'autocannon' : 'wrk';
  console.log(
    `autocannon drives HAProxy at ${share.toFixed(2)}× wrk's rate, so ${chosen} is used.`,
  );
  return { autocannon, wrk }[chosen];
}

function printRequirements(contests: Record<string, Scores>, options: Scores): void {
  const against = (work: string, peer: string) => ratio(contests[work].ours, contests[work][peer]);
  const small = '128-byte replies';
  const best = Math.min(against(small, 'HAProxy'), against(small, 'nginx'));
  const p99 = ratio(contests[small].ours, contests[small].HAProxy, 'p99Ms');
  const cost = (before: string, after: string) =>
    100 * (ratio(options[before], options[after]) - 1);
  printTable('Relay cost: required and measured', [
    atLeast('Small replies, against the better of HAProxy and nginx', 0.6, best),
    atLeast('Small replies, against Caddy', 2, against(small, 'Caddy')),
    atLeast('Small replies, against http-proxy-3', 1.7, against(small, 'http-proxy-3')),
    atMost("Small replies, p99 against HAProxy's", 2.5, p99),
    atMost('Cost of intents', 3, cost('intents off', 'intents on'), '%'),
    atMost('Cost of metrics', 3, cost('intents on', 'intents and metrics on'), '%'),
    atLeast('1 MiB downloads, against HAProxy', 0.7, against('1 MiB downloads', 'HAProxy')),
    atLeast('1 MiB uploads, against HAProxy', 0.7, against('1 MiB uploads', 'HAProxy')),
    atLeast('WebSocket echo, against HAProxy', 0.6, against('WebSocket echo', 'HAProxy')),
  ]);
}
