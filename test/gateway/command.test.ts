import { once } from 'node:events';
import { readdirSync, readFileSync, readlinkSync } from 'node:fs';
import type { ServerResponse } from 'node:http';
import { connect } from 'node:net';
import { join } from 'node:path';
import t from 'tap';
import { requireProgram } from '../support/components.ts';
import { API_KEY, renewalToml, startServer } from '../support/control-plane.ts';
import { eventually } from '../support/eventually.ts';
import { routesFile, startGateway, type TestGateway } from '../support/gateway.ts';
import { freePort } from '../support/ports.ts';
import { webApp } from '../support/process-sandboxes.ts';
import { startCommand } from '../support/programs.ts';
import { startRedis } from '../support/redis.ts';
import { tempFolder } from '../support/scope.ts';
import { call, openSocket, openStream, startApp, statusesOf, times } from './harness.ts';

requireProgram('redis-server');
const redis = await startRedis(t);
const app = await startApp(t);
const intentFlags = (key: string) => [
  '--renew-intent-enabled',
  `--renew-intent-redis-dsn=${redis.dsn}`,
  `--renew-intent-queue-key=${key}`,
];

/** One sandbox's intents, oldest first. */
async function intentsOf(key: string, id: string) {
  const all = (await redis.client.lrange(key, 0, -1)).map((text) => JSON.parse(text));
  return all.filter((intent) => intent.sandbox_id === id).reverse();
}

const readyz = ({ adminPort }: { adminPort: number }) =>
  call({ port: adminPort }, { path: '/readyz' });
const workersOf = (gateway: TestGateway) =>
  [...gateway.output().matchAll(/"worker":(\d+),"msg":"a worker serves"/g)].map(([, pid]) => +pid);

function isRunning(pid: number): boolean {
  try {
    process.kill(pid, 0);
    // In a container, an orphan that nobody reaps stays a zombie.
    return process.platform !== 'linux' || !/\) Z /.test(readFileSync(`/proc/${pid}/stat`, 'utf8'));
  } catch {
    return false;
  }
}

t.test('a wrong flag exits 2, and a port in use exits 1, each with the cause', async (t) => {
  const { args } = routesFile(t, []);
  const wrong = startCommand(t, 'gateway', ['-mode=path']);
  const taken = startCommand(t, 'gateway', [
    ...args,
    '-host=127.0.0.1',
    `-port=${app.port}`,
    '-workers=2',
  ]);
  t.same([await wrong.exited, await taken.exited], [2, 1]);
  t.match(wrong.output(), /^opensandbox-ingress: --mode: must be one of/);
  t.match(taken.output(), /opensandbox-ingress: .*EADDRINUSE/);
});

t.test('with workers', async (t) => {
  const ids = ['burst', 'socket', 'orphan', 'outage'];
  const sandboxes = [...ids.map((id) => ({ id })), { id: 'secure', secureAccessToken: 'x' }];
  const file = routesFile(t, sandboxes);
  const gateway = await startGateway(t, [
    ...[...file.args, ...intentFlags('w'), '--renew-intent-min-interval=1'],
    ...['--workers=2', '--max-auth-failures=3'],
  ]);
  const to = (id: string) => `${id}-${app.port}`;

  /** Freezes the other worker, so that this one gets the connections. */
  async function through<T>(index: number, work: () => Promise<T>): Promise<T> {
    const other = workersOf(gateway)[1 - index];
    process.kill(other, 'SIGSTOP');
    return work().finally(() => process.kill(other, 'SIGCONT'));
  }

  await t.test('intents are bounded for the whole gateway, and metrics are summed', async (t) => {
    const began = performance.now();
    for (const worker of [0, 1, 0, 1]) {
      await through(worker, () => times(50, () => call(gateway, { to: to('burst') })));
    }
    const lastBegan = Date.now();
    await call(gateway, { to: to('burst') });
    const intents = await eventually('the last access', async () => {
      const all = await intentsOf('w', 'burst');
      return Date.parse(all.at(-1).observed_at) >= lastBegan - 2 ? all : undefined;
    });
    t.ok(intents.length <= 1 + (performance.now() - began) / 1000, `${intents.length} intents`);
    t.same(Object.keys(intents[0]), ['sandbox_id', 'observed_at', 'port']);
    t.equal(await gateway.metric('requests_total{status_class="2xx"}'), 201);
    t.equal(await gateway.metric('request_duration_seconds_count'), 201);
    t.equal(await gateway.metric('request_duration_seconds_bucket{le="60"}'), 201);
    t.ok((await gateway.metric('intents_throttled_total')) > 150);
    t.equal(await gateway.metric('routes'), 5);
  });

  await t.test('a new route reaches every worker at once', async (t) => {
    for (const worker of [0, 1]) {
      file.write([...sandboxes, { id: `new${worker}` }]);
      t.has(await through(worker, () => call(gateway, { to: to(`new${worker}`) })), {
        status: 200,
      });
    }
  });

  await t.test('failed attempts count across workers', async (t) => {
    const guess = () =>
      call(gateway, { to: to('secure'), headers: { 'OpenSandbox-Secure-Access': 'y' } });
    t.same(statusesOf(await through(0, () => times(3, guess))), [401]);
    // An intent that left the same worker later shows that the news has had its time.
    await through(0, () => openSocket(t, gateway, to('new1')));
    await eventually('two intents', async () => (await intentsOf('w', 'new1')).length >= 3);
    t.has(await through(1, guess), { status: 429 });
  });

  await t.test(
    'killing Redis under load fails no request, and its return brings an intent',
    async (t) => {
      const load = () => times(20, () => call(gateway, { to: to('outage') }));
      const replies = (await Promise.all([load(), redis.kill().then(load)])).flat();
      await eventually('counted drops', async () => {
        replies.push(...(await load()));
        return gateway.metric('intents_dropped_total');
      });
      t.same(statusesOf(replies), [200]);
      t.match(await readyz(gateway), { status: 200, body: 'Redis is unreachable' });
      await redis.restart();
      await eventually('the intent', async () => (await intentsOf('w', 'outage')).length);
    },
  );

  await t.test('a dead worker is replaced, and only its streams stop counting', async (t) => {
    await through(0, () => openStream(t, gateway, to('orphan')));
    await through(1, () => openSocket(t, gateway, to('socket')));
    const counted = await gateway.metric('request_duration_seconds_count');
    process.kill(workersOf(gateway)[0], 'SIGKILL');
    const killedAt = Date.now();
    const seenAfter = async (id: string, ms: number) =>
      (await intentsOf('w', id)).some((intent) => Date.parse(intent.observed_at) > killedAt + ms);
    await eventually('intents of the silent WebSocket', () => seenAfter('socket', 2500));
    t.notOk(await seenAfter('orphan', 500));

    await eventually('the replacement', () => workersOf(gateway).length === 3);
    t.equal(await gateway.metric('worker_restarts_total'), 1);
    t.equal(await gateway.metric('request_duration_seconds_count'), counted, 'no counter falls');
    t.has(await through(0, () => call(gateway, { to: to('new1') })), { status: 200 });
  });

  await t.test('workers end with their primary', async (t) => {
    t.equal(workersOf(gateway).filter(isRunning).length, 2);
    await gateway.stop('SIGKILL');
    await eventually('their end', () => !workersOf(gateway).some(isRunning));
  });
});

t.test(
  'each worker accepts on eight descriptors',
  { skip: process.platform !== 'linux' && 'needs /proc' },
  async (t) => {
    const gateway = await startGateway(t, [...routesFile(t, [{ id: 'a' }]).args, '--workers=2']);
    const hexPort = gateway.port.toString(16).toUpperCase().padStart(4, '0');
    const listening = new RegExp(`0100007F:${hexPort} 00000000:0000 0A(?: +\\S+){5} +(\\d+)`);
    const descriptorsOf = (pid: number) => {
      const inode = listening.exec(readFileSync('/proc/net/tcp', 'utf8'))?.[1];
      const isThePort = (fd: string) => {
        try {
          return readlinkSync(`/proc/${pid}/fd/${fd}`) === `socket:[${inode}]`;
        } catch {
          return false;
        }
      };
      return readdirSync(`/proc/${pid}/fd`).filter(isThePort).length;
    };
    // The primary's one is node:cluster's, which closes it after the last worker.
    const settled = (started: number) => () => {
      const pids = [gateway.child.pid!, ...workersOf(gateway).slice(started - 2)];
      return `${pids.map(descriptorsOf)}` === '1,8,8';
    };
    await t.resolves(eventually('the copies', settled(2)));

    for (const pid of workersOf(gateway)) process.kill(pid, 'SIGKILL');
    await t.resolves(eventually("the replacements' copies", settled(4)));
    const replies = await times(50, () => call(gateway, { to: `a-${app.port}` }));
    t.ok(replies.every(({ status }) => status === 200));
  },
);

for (const workers of [1, 2]) {
  t.test(`SIGTERM drains, flushes intents and exits 0, with ${workers} worker(s)`, async (t) => {
    const key = `drain${workers}`;
    const slow = await startApp(t, 0, () => {});
    const log = join(tempFolder(t), 'logs/gateway.log');
    const gateway = await startGateway(t, [
      ...[...routesFile(t, [{ id: 'a' }]).args, ...intentFlags(key)],
      ...[`--workers=${workers}`, '--access-log', `--log-output=stdout,${log}`],
    ]);
    await call(gateway, { to: `a-${app.port}` });
    await eventually('the first intent', () => redis.client.llen(key));
    const reply = call(gateway, { to: `a-${slow.port}` });
    const [, response] = (await once(slow.server, 'request')) as [unknown, ServerResponse];

    t.has(await readyz(gateway), { status: 200 });
    gateway.child.kill('SIGTERM');
    await eventually('readiness off', async () => (await readyz(gateway)).status === 503);
    const isRefused = () =>
      new Promise((resolve) => {
        const probe = connect(gateway.port, '127.0.0.1', () => {
          probe.destroy();
          resolve(false);
        });
        probe.on('error', (error) => resolve(/ECONNREFUSED/.test(error.message)));
      });
    await eventually('the port to close', isRefused);
    response.end('finished');
    t.has(await reply, { status: 200, body: 'finished' });
    t.equal(await gateway.exited, 0);
    t.has(await intentsOf(key, 'a'), [{ port: app.port }, { port: slow.port }]);
    t.equal(readFileSync(log, 'utf8').match(/"msg":"request"/g)?.length, 2);
  });
}

t.test('until its first routes, a gateway is not ready, and still stops cleanly', async (t) => {
  const [port, adminPort, nobody] = [await freePort(), await freePort(), await freePort()];
  const gateway = startCommand(t, 'gateway', [
    ...['--host=127.0.0.1', `--port=${port}`, `--admin-port=${adminPort}`],
    ...['--provider-type=server', `--server-url=http://127.0.0.1:${nobody}`],
  ]);
  await gateway.waitFor(/cannot follow the route feed/);
  t.match(await readyz({ adminPort }), { status: 503, body: 'waiting for routes' });
  await t.rejects(call({ port }, {}), { code: 'ECONNREFUSED' });
  t.equal(await gateway.stop(), 0);
});

t.test('with the real control plane: routes at once, wakes, and outlives it', async (t) => {
  const server = await startServer(t, { toml: renewalToml(redis.dsn) });
  const gateway = await startGateway(t, [
    ...['--provider-type=server', `--server-url=${server.url}`, `--server-token=${API_KEY}`],
    ...[...intentFlags('opensandbox:renew:intent'), '--workers=2'],
  ]);
  const plain = `${(await server.create()).id}-${app.port}`;
  t.has(await call(gateway, { to: plain }), { status: 200 });

  const port = await freePort();
  const { id } = await server.create({ ...webApp(port), lifecycle: { activeTTLSeconds: 2 } });
  await eventually('the suspension', async () => (await server.state(id)) === 'Paused');
  const woken = await times(10, () => call(gateway, { to: `${id}-${port}` }));
  t.same(statusesOf(woken), [200]);
  t.equal(await gateway.metric('wakes_total'), 1);

  await server.program.stop('SIGKILL');
  await eventually('staleness', () => gateway.metric('watch_staleness_seconds'));
  t.has(await call(gateway, { to: plain }), { status: 200 });
  t.has(await call(gateway, { to: 'nobody-80' }), { status: 404 });
  t.match(await readyz(gateway), { status: 200, body: 'stale' });
});
