import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { BATCH_SANDBOXES } from '../../../../shared/kubernetes/resources.ts';
import { startServer } from '../../../support/control-plane.ts';
import { eventually } from '../../../support/eventually.ts';
import { kubernetesToml, startController } from '../../../support/kubernetes-controller.ts';
import { requireApiServer } from '../../../support/kubernetes/binary.ts';
import { startCluster } from '../../../support/kubernetes/cluster.ts';
import { tempFolder } from '../../../support/scope.ts';

requireApiServer();
const cluster = await startCluster(t);
const { client, namespace } = cluster;
const controller = await startController(t, cluster);
const toml = `${kubernetesToml(cluster, 'batchsandbox')}pool_acquisition_timeout_seconds = 3`;
const server = await startServer(t, { toml });

const post = (id: string, action: string, body?: object) =>
  server.call('POST', `/v1/sandboxes/${id}/${action}`, body);
const reaches = (id: string, state: string) =>
  eventually(state, async () => (await server.state(id)) === state);
const inHours = (hours: number) => new Date(Date.now() + hours * 3_600_000).toISOString();

/** The object, once the controller has acted on its latest spec. */
const settled = (id: string) =>
  eventually('the controller', async () => {
    const object = (await controller.find('batchsandbox', id))!;
    const { phase, pauseObservedGeneration } = object.status;
    return pauseObservedGeneration === object.metadata.generation && !/ing$/.test(phase) && object;
  });

const createPaused = async (fields = {}) => {
  const { id } = await server.create({ timeout: 600, ...fields });
  await post(id, 'pause');
  await reaches(id, 'Paused');
  return id;
};

await t.test('renewing a paused sandbox keeps its snapshot', async (t) => {
  const [id, wrecked] = await Promise.all([createPaused(), createPaused()]);
  await client.patch(BATCH_SANDBOXES, namespace, wrecked, { spec: { expireTime: inHours(1) } });
  t.equal(
    (await settled(wrecked)).status.phase,
    'Failed',
    'a plain patch makes the controller pause again',
  );

  const expiresAt = inHours(1);
  t.has(await post(id, 'renew-expiration', { expiresAt }), { status: 200, body: { expiresAt } });
  t.has(await settled(id), { spec: { expireTime: expiresAt }, status: { phase: 'Paused' } });
  await post(id, 'resume');
  const resumed = await settled(id);
  t.equal(resumed.status.phase, 'Succeed');
  t.match(resumed.spec.template.spec.containers[0].image, /^registry.test/);
  t.same(
    (await server.get(id)).image,
    { uri: 'unused' },
    "the caller's image is still the one shown",
  );
});

await t.test(
  'a renewal does not withdraw a pause that the controller has yet to see',
  async (t) => {
    const { id } = await server.create({ timeout: 600 });
    const carryOn = controller.pause();
    await post(id, 'pause');
    t.equal((await post(id, 'renew-expiration', { expiresAt: inHours(1) })).status, 200);
    t.equal(await server.state(id), 'Pausing');
    t.match(await post(id, 'resume'), { status: 409, body: { code: 'KUBERNETES::INVALID_STATE' } });
    carryOn();
    t.ok(await reaches(id, 'Paused'));
  },
);

await t.test('a pause that failed leaves it running, and can be tried again', async (t) => {
  const { id } = await server.create();
  controller.faults.snapshotsFail = true;
  await post(id, 'pause');
  await reaches(id, 'Running');
  t.match((await server.get(id)).status.message, /registry refused/);
  controller.faults.snapshotsFail = false;
  t.equal((await post(id, 'pause')).status, 202);
  t.ok(await reaches(id, 'Paused'));
});

await t.test('a resume that failed leaves it paused, and says why', async (t) => {
  const id = await createPaused();
  await client.delete(cluster.resource('SandboxSnapshot'), namespace, `${id}-pause`);
  for (const attempt of ['first', 'second']) {
    const before = (await settled(id)).metadata.generation!;
    t.equal((await post(id, 'resume')).status, 202, attempt);
    await reaches(id, 'Paused');
    t.ok((await settled(id)).metadata.generation! > before, 'the controller was asked');
  }
  t.match((await server.get(id)).status.message, /SandboxSnapshot not found/);
});

await t.test('an entrypoint that exits on a resume fails it', async (t) => {
  const marker = join(tempFolder(t), 'ran');
  const id = await createPaused({
    entrypoint: ['sh', '-c', `test -e ${marker} && exit 3; exec sleep 3600`],
  });
  writeFileSync(marker, '');
  await post(id, 'resume');
  await reaches(id, 'Failed');
  t.match((await server.get(id)).status.message, /exited with 3/);
});

await t.test('snapshots are made, listed, restored from and deleted', async (t) => {
  const { id } = await server.create();
  const take = async (name: string) => {
    const { body } = await post(id, 'snapshots', { name });
    t.equal(body.status.state, 'Creating');
    return eventually('its end', async () => {
      const { body: snapshot } = await server.call('GET', `/v1/snapshots/${body.id}`);
      return snapshot.status.state !== 'Creating' && snapshot;
    });
  };
  const good = await take('Before the upgrade');
  t.has(good, { sandboxId: id, name: 'Before the upgrade', status: { state: 'Ready' } });
  controller.faults.snapshotsFail = true;
  const bad = await take('bad');
  controller.faults.snapshotsFail = false;
  t.match(bad.status, { state: 'Failed', message: /registry refused/ });
  const { body: list } = await server.call('GET', '/v1/snapshots');
  t.same(
    list.items.map((item) => item.id).sort(),
    [good.id, bad.id].sort(),
    'those of pauses are not shown',
  );

  const restored = await server.create({ image: undefined, snapshotId: good.id });
  t.equal((await server.get(restored.id)).snapshotId, good.id);
  const { spec } = (await controller.find('batchsandbox', restored.id))!;
  t.equal(
    spec.template.spec.containers[0].image,
    `registry.test/osb-snap-${good.id.replaceAll('-', '')}-sandbox`,
  );
  t.equal((await server.call('DELETE', `/v1/snapshots/${good.id}`)).status, 204);
  t.equal((await server.call('GET', `/v1/snapshots/${good.id}`)).status, 404);
});

await t.test('pools are managed, and hand out pods', async (t) => {
  const template = { spec: { containers: [{ name: 'worker', image: 'warm' }] } };
  const capacitySpec = { bufferMin: 0, bufferMax: 0, poolMin: 0, poolMax: 0 };
  const pool = { name: 'warm', template, capacitySpec };
  const draw = (fields = {}) =>
    server.call('POST', '/v1/sandboxes', { extensions: { poolRef: 'warm' }, ...fields });
  t.has(await draw(), { status: 404, body: { code: 'KUBERNETES::POOL_NOT_FOUND' } });
  t.has(await server.call('POST', '/v1/pools', pool), {
    status: 201,
    body: { name: 'warm', capacitySpec },
  });
  t.has(await server.call('POST', '/v1/pools', pool), {
    status: 409,
    body: { code: 'KUBERNETES::POOL_ALREADY_EXISTS' },
  });
  t.has(await draw(), {
    status: 429,
    headers: { 'retry-after': '5' },
    body: { code: 'KUBERNETES::POOL_CAPACITY_EXHAUSTED' },
  });

  const misshapen = { ...pool, name: 'bad', template: { spec: { containers: 'warm' } } };
  t.match(await server.call('POST', '/v1/pools', misshapen), {
    status: 400,
    body: { message: /containers must be a list/ },
  });

  const larger = { capacitySpec: { ...capacitySpec, poolMax: 2 } };
  t.has(await server.call('PUT', '/v1/pools/warm', larger), { status: 200, body: larger });
  t.has((await server.call('GET', '/v1/pools')).body.items, [larger]);
  const entrypoint = ['sh', '-c', 'echo "it\'s $WHO"; exec sleep 3600'];
  const { body } = await draw({ entrypoint, env: { WHO: 'me' } });
  t.has(await server.get(body.id), {
    entrypoint,
    status: { state: 'Running' },
    allocation: { poolRef: 'warm' },
  });
  const logs = async () =>
    (await server.call('GET', `/v1/sandboxes/${body.id}/diagnostics/logs`)).body;
  t.ok(await eventually("the pooled pod's log", async () => (await logs()).includes("it's me")));

  t.equal((await server.call('DELETE', '/v1/pools/warm')).status, 204);
  for (const [method, fields] of [['GET'], ['PUT', larger], ['DELETE']] as const) {
    t.equal((await server.call(method, '/v1/pools/warm', fields)).status, 404, method);
  }
});

await t.test('takes over an object that OpenSandbox made, under its older name', async (t) => {
  const id = '0b5c0000-0000-4000-8000-000000000000';
  const name = `sandbox-${id}`;
  const expireTime = inHours(1).replace('Z', '000+00:00');
  const command = ['/opt/opensandbox/bootstrap.sh', 'sleep', '3600'];
  await client.create(BATCH_SANDBOXES, namespace, {
    metadata: {
      name,
      labels: { 'opensandbox.io/id': id, team: 'a' },
      annotations: { 'opensandbox.io/egress-auth-token': 'old-token' },
      finalizers: ['batch-sandbox.sandbox.opensandbox.io/task-cleanup'],
    },
    spec: {
      replicas: 1,
      expireTime,
      template: { spec: { containers: [{ name: 'sandbox', image: 'old', command }] } },
    },
  });
  await reaches(id, 'Running');
  t.hasStrict(await server.get(id), {
    image: { uri: 'old' },
    entrypoint: ['sleep', '3600'],
    expiresAt: new Date(expireTime).toISOString(),
  });
  t.same((await server.call('GET', `/v1/sandboxes/${id}/endpoints/18080`)).body, {
    endpoint: '127.0.0.1:18080',
    headers: { 'OPENSANDBOX-EGRESS-AUTH': 'old-token' },
  });
  const patched = await server.call('PATCH', `/v1/sandboxes/${id}/metadata`, {
    team: null,
    owner: 'b',
  });
  t.strictSame(patched.body.metadata, { owner: 'b' });
  t.strictSame((await settled(id)).metadata.labels, { 'opensandbox.io/id': id, owner: 'b' });

  t.equal((await server.call('DELETE', `/v1/sandboxes/${id}`)).status, 204);
  t.equal(await server.state(id), 'gone', 'though a finalizer holds the object');
  t.ok((await controller.find('batchsandbox', id))!.metadata.deletionTimestamp);
});
