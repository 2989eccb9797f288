import t, { type Test } from 'tap';
import { request } from 'undici';
import type { WorkloadProvider } from '../../../../shared/kubernetes/resources.ts';
import { requireProgram } from '../../../support/components.ts';
import { renewalToml, startServer } from '../../../support/control-plane.ts';
import { eventually } from '../../../support/eventually.ts';
import { startGateway } from '../../../support/gateway.ts';
import { kubernetesToml, startController } from '../../../support/kubernetes-controller.ts';
import { requireApiServer } from '../../../support/kubernetes/binary.ts';
import { startCluster } from '../../../support/kubernetes/cluster.ts';
import { freePort } from '../../../support/ports.ts';
import { webApp } from '../../../support/process-sandboxes.ts';
import { startRedis } from '../../../support/redis.ts';

requireApiServer();
requireProgram('redis-server');
const cluster = await startCluster(t);
const controller = await startController(t, cluster);

const ACTIVE_TTL_SECONDS = 4;
const INGRESS = `
[ingress]
mode = "gateway"
gateway = { address = "gateway.test", route = { mode = "uri" } }`;

async function idleCycle(t: Test, provider: WorkloadProvider) {
  const redis = await startRedis(t);
  const toml = kubernetesToml(cluster, provider, provider) + renewalToml(redis.dsn) + INGRESS;
  const gateway = await startGateway(t, [
    '--mode=uri',
    `--provider-type=${provider}`,
    `--kubeconfig=${cluster.kubeconfig}`,
    '--renew-intent-enabled',
    `--renew-intent-redis-dsn=${redis.dsn}`,
  ]);
  const [first, second] = await Promise.all([startServer(t, { toml }), startServer(t, { toml })]);
  const port = await freePort();
  const lifecycle = { activeTTLSeconds: ACTIVE_TTL_SECONDS, retainedTTLSeconds: 3 };
  const { id } = await first.create({ ...webApp(port), lifecycle, secureAccess: true });
  const { headers } = (await second.call('GET', `/v1/sandboxes/${id}/endpoints/${port}`)).body;
  const visit = async () => {
    const { statusCode, body } = await request(`${gateway.url}/${id}/${port}/`, { headers });
    return `${statusCode} ${await body.text()}`;
  };
  const page = '200 hello from the app';
  const writes = (resource: RegExp) =>
    cluster.calls.filter(
      (it) => it.caller === provider && it.verb === 'patch' && resource.test(it.resource),
    ).length;

  t.equal(await second.state(id), 'Running', 'the other replica knows it at once');
  await eventually('the app', async () => (await visit()) === page);
  t.equal((await request(`${gateway.url}/${id}/${port}/`)).statusCode, 401, 'the token is needed');
  const proxied = await first.call('GET', `/v1/sandboxes/${id}/proxy/${port}/`, undefined, headers);
  t.equal(proxied.status, 200, "the server's own proxy goes to the pod, not to the gateway");
  const before = writes(/sandboxes/);
  const until = Date.now() + ACTIVE_TTL_SECONDS * 1250;
  let visits = 0;
  await eventually(
    'the TTL to pass',
    async () => (await visit()) === page && ++visits && Date.now() > until,
  );
  t.has(await second.get(id), {
    status: { state: 'Running' },
    lastActivity: { source: 'gateway' },
  });
  t.equal(writes(/sandboxes/), before, 'activity is not written to the object');
  t.ok(writes(/leases/) < Math.min(visits, 15), 'nor to the Lease for each request');

  await eventually('the suspension', async () => (await second.state(id)) === 'Paused');
  const { spec } = (await controller.find(provider, id))!;
  t.has(spec, provider === 'batchsandbox' ? { pause: true } : { operatingMode: 'Suspended' });
  t.same(await Promise.all([visit(), visit(), visit()]), [page, page, page], 'traffic wakes it');

  await eventually('the end of retention', async () => (await first.state(id)) === 'gone');
  t.equal(await controller.find(provider, id), undefined);
  const steps = await eventually('the history', async () => {
    const types = (await second.history(id)).map(({ type }) => type);
    return types.includes('deleted') && types.filter((type) => type !== 'renewal-skipped');
  });
  t.same(
    steps,
    ['created', 'suspended', 'woken', 'suspended', 'deleted'],
    'each step is taken once',
  );

  const body = { image: { uri: 'missing' }, entrypoint: ['true'], resourceLimits: {} };
  const failing = await first.call('POST', '/v1/sandboxes', body, { prefer: 'respond-async' });
  const failure = await second.call('GET', `/v1/sandboxes/${failing.body.id}/endpoints/80`);
  t.match(failure.body.message, /ErrImagePull/, "one replica tells of the other's failed create");

  await redis.kill();
  t.equal((await second.create()).status.state, 'Running', 'creates go on without Redis');
}

t.jobs = 2;
for (const provider of ['batchsandbox', 'agent-sandbox'] as const) {
  void t.test(`two replicas and a gateway suspend, wake and delete on ${provider}`, (t) =>
    idleCycle(t, provider),
  );
}
