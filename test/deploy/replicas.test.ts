import { once } from 'node:events';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import t from 'tap';
import { request } from 'undici';
import { sandboxIdOf } from '../../shared/kubernetes/names.ts';
import type { BatchSandbox } from '../../shared/kubernetes/objects.ts';
import { BATCH_SANDBOXES } from '../../shared/kubernetes/resources.ts';
import { WatchCache } from '../../shared/kubernetes/watch-cache.ts';
import { createLogger } from '../../shared/logger.ts';
import { requireProgram } from '../support/components.ts';
import { renewalToml, startServer } from '../support/control-plane.ts';
import { eventually } from '../support/eventually.ts';
import { startGateway } from '../support/gateway.ts';
import { kubernetesToml, startController } from '../support/kubernetes-controller.ts';
import { requireApiServer } from '../support/kubernetes/binary.ts';
import { startCluster } from '../support/kubernetes/cluster.ts';
import { startRedis } from '../support/redis.ts';

const SANDBOXES = 8;
const COOLDOWN_SECONDS = 2;
const EXTEND_SECONDS = 600;
const MAX_LOAD_MS = 120_000;

requireProgram('redis-server');
t.setTimeout(240_000);
requireApiServer();

const [cluster, redis] = await Promise.all([startCluster(t), startRedis(t)]);
await startController(t, cluster);
const toml = kubernetesToml(cluster, 'batchsandbox') + renewalToml(redis.dsn, COOLDOWN_SECONDS);
const flags = [
  ...[`--kubeconfig=${cluster.kubeconfigFor('gateway')}`, '--mode=uri', '--renew-intent-enabled'],
  ...[`--renew-intent-redis-dsn=${redis.dsn}`, '--renew-intent-min-interval=1'],
];
const [doomed, survivor, ...gateways] = await Promise.all([
  startServer(t, { toml }),
  startServer(t, { toml }),
  startGateway(t, flags),
  startGateway(t, [...flags, '--workers=2']),
]);

// Every stand-in pod has the address 127.0.0.1, so one app answers for all of them.
const app = createServer((_request, response) => response.end('ok'));
await once(app.listen(0, '127.0.0.1'), 'listening');
t.teardown(() => app.close().closeAllConnections());

/** Each deadline that each sandbox has had, as the API server tells it. */
const deadlines = new Map<string, number[]>();
const witness = new WatchCache<BatchSandbox, BatchSandbox>(cluster.client, {
  resources: [BATCH_SANDBOXES],
  log: createLogger('silent'),
  slim: (object) => object,
});
witness.subscribe((next, previous) => {
  const deadline = next?.spec?.expireTime;
  if (deadline === undefined || deadline === previous?.spec?.expireTime) return;
  const id = sandboxIdOf(next!.metadata);
  deadlines.set(id, [...(deadlines.get(id) ?? []), Date.parse(deadline)]);
});
t.teardown(() => witness.close());
await witness.start();

const failures: string[] = [];
let requests = 0;

async function visit(gatewayUrl: string, id: string) {
  const url = `${gatewayUrl}/${id}/${(app.address() as AddressInfo).port}/`;
  const outcome = await request(url)
    .then(async ({ statusCode, body }) => `${statusCode} ${await body.text()}`)
    .catch(String);
  requests++;
  if (outcome !== '200 ok') failures.push(outcome);
}

/** Each gateway has to know the sandbox the moment that its create returns. */
async function create(server: typeof survivor): Promise<string> {
  const extensions = { 'access.renew.extend.seconds': `${EXTEND_SECONDS}` };
  const { id } = await server.create({ timeout: 300, extensions });
  await Promise.all(gateways.map(({ url }) => visit(url, id)));
  return id;
}

const began = Date.now();
const ids = await Promise.all(
  Array.from({ length: SANDBOXES }, (_, index) => create(index % 2 ? doomed : survivor)),
);
let loadEnds = Date.now() + MAX_LOAD_MS;
const load = gateways.flatMap(({ url }) =>
  ids.map(async (id) => {
    while (Date.now() < loadEnds) await visit(url, id).then(() => sleep(10));
  }),
);
t.teardown(() => (loadEnds = 0));

function allRenewed(times: number) {
  const before = ids.map((id) => deadlines.get(id)?.length ?? 1);
  const done = () => ids.every((id, index) => deadlines.get(id)!.length >= before[index] + times);
  return eventually(`${times} more renewals of each sandbox`, done, 60_000);
}

t.test('two servers share the intents of two gateways', async (t) => {
  await allRenewed(2);
  for (const server of [doomed, survivor]) t.ok((await server.metric('intents_total')) > 0);
  t.strictSame(failures, []);
});

t.test('with one server killed, no request fails and renewals go on', async (t) => {
  await doomed.program.stop('SIGKILL');
  await allRenewed(2);
  t.strictSame(failures, []);
});

t.test('through a restart of the API server, no request fails', async (t) => {
  await cluster.stop();
  for (const gateway of gateways) {
    await eventually(
      'stale routes',
      async () => (await gateway.metric('watch_staleness_seconds')) > 2,
    );
    t.equal((await fetch(`http://127.0.0.1:${gateway.adminPort}/readyz`)).status, 200);
  }
  await cluster.restart();
  await allRenewed(2);
  await create(survivor);
  t.strictSame(failures, []);
});

t.test('renewals followed the cooldown, not the traffic', async (t) => {
  loadEnds = 0;
  await Promise.all(load);
  const bound = Math.floor((Date.now() - began) / (COOLDOWN_SECONDS * 1000)) + 1;
  const renewals = ids.map((id) => deadlines.get(id)!.slice(1));
  const gaps = renewals.flatMap((all) => all.slice(1).map((next, index) => next - all[index]));
  t.comment(`${requests} requests, ${renewals.flat().length} renewals, bound ${bound * SANDBOXES}`);
  t.ok(Math.max(...renewals.map(({ length }) => length)) <= bound);
  t.ok(Math.min(...gaps) >= COOLDOWN_SECONDS * 1000, `the least gap is ${Math.min(...gaps)} ms`);
  t.ok(requests > 10 * bound * SANDBOXES, 'the load was far above the bound');
  t.strictSame(failures, []);
});
