import { ConnectionConfig, Sandbox, SandboxManager } from '@alibaba-group/opensandbox';
import t from 'tap';
import { request } from 'undici';
import { requireProgram } from '../../../support/components.ts';
import { API_KEY, renewalToml } from '../../../support/control-plane.ts';
import { APP_ENTRYPOINT, APP_PAGE, IMAGES, requireDocker } from '../../../support/docker.ts';
import {
  APP,
  pageAt,
  partNames,
  POLICY,
  runIn,
  startDockerServer,
} from '../../../support/docker/server.ts';
import { eventually } from '../../../support/eventually.ts';
import { startGateway } from '../../../support/gateway.ts';
import { loadLifecycleSpec } from '../../../support/lifecycle-spec.ts';
import { startRedis } from '../../../support/redis.ts';

requireProgram('redis-server');
const engine = await requireDocker();
const redis = await startRedis(t);
const server = await startDockerServer(t, engine, { toml: renewalToml(redis.dsn) });
const gateway = await startGateway(t, [
  '--provider-type=server',
  `--server-url=${server.url}`,
  `--server-token=${API_KEY}`,
  '--renew-intent-enabled',
  `--renew-intent-redis-dsn=${redis.dsn}`,
]);

const inspect = (name: string) => engine.docker.getContainer(name).inspect();
const remove = (id: string) => server.call('DELETE', `/v1/sandboxes/${id}`);
const partsOf = async (id: string) => (await partNames(engine)).filter((name) => name.includes(id));
const toApp = (id: string) => ({ 'OpenSandbox-Ingress-To': `${id}-8080` });

async function throughGateway(id: string, path = '/') {
  const { statusCode, body } = await request(gateway.url + path, { headers: toApp(id) });
  return [statusCode, await body.text()];
}

function settledSnapshot(id: string) {
  return eventually('the snapshot', async () => {
    const reply = await server.call('GET', `/v1/snapshots/${id}`);
    return reply.body.status.state !== 'Creating' && reply;
  });
}

for (const useServerProxy of [false, true]) {
  await t.test(
    `the published SDK works ${useServerProxy ? 'through the proxy route' : 'directly'}`,
    async (t) => {
      const domain = `127.0.0.1:${server.port}`;
      const connectionConfig = new ConnectionConfig({ domain, apiKey: API_KEY, useServerProxy });
      const manager = SandboxManager.create({ connectionConfig });
      t.teardown(() => manager.close());
      const closing = (sandbox: Sandbox) => (t.teardown(() => sandbox.close()), sandbox);
      const metadata = { through: `${useServerProxy}` };
      const created = closing(
        await Sandbox.create({
          connectionConfig,
          image: IMAGES.app,
          entrypoint: APP_ENTRYPOINT,
          metadata,
        }),
      );
      const sandbox = closing(await Sandbox.connect({ connectionConfig, sandboxId: created.id }));
      const { endpoint } = await sandbox.getEndpoint(8080);
      t.equal(endpoint.startsWith(domain), useServerProxy);
      t.equal(await pageAt(`${endpoint}/`, { 'OPEN-SANDBOX-API-KEY': API_KEY }), APP_PAGE);
      t.match((await manager.listSandboxInfos({ metadata })).items, [{ id: created.id }]);
      await sandbox.renew(7200);
      t.ok((await sandbox.getInfo()).expiresAt!.getTime() > Date.now() + 7_000_000);

      await sandbox.pause();
      t.equal((await sandbox.getInfo()).status.state, 'Paused');
      t.has((await inspect(`sandbox-${created.id}`)).State, { Paused: true }, 'a pause freezes');
      const resumed = closing(await sandbox.resume());
      t.ok(await resumed.isHealthy());

      await runIn(engine, `sandbox-${created.id}`, 'echo saved >/www/note');
      const snapshot = await manager.createSnapshot(created.id, { name: 'with-note' });
      await settledSnapshot(snapshot.id);
      t.match(await manager.listSnapshots({ sandboxId: created.id }), {
        items: [{ name: 'with-note', status: { state: 'Ready' } }],
      });
      await resumed.kill();
      const restored = closing(
        await Sandbox.create({
          connectionConfig,
          snapshotId: snapshot.id,
          entrypoint: APP_ENTRYPOINT,
        }),
      );
      t.equal(await server.page(restored.id, '8080/note'), 'saved\n');
      await restored.kill();
      await manager.deleteSnapshot(snapshot.id);
      t.same(await partNames(engine), []);
    },
  );
}

await t.test(
  'a restore has the files of its source, and none of its labels or tokens',
  async (t) => {
    const source = await server.create({
      ...APP,
      networkPolicy: POLICY,
      credentialProxy: { enabled: true },
      metadata: { team: 'a' },
    });
    await server.call('POST', `/v1/sandboxes/${source.id}/pause`);
    const accepted = await server.call('POST', `/v1/sandboxes/${source.id}/snapshots`);
    const path = `/v1/snapshots/${accepted.body.id}`;
    const ready = await settledSnapshot(accepted.body.id);
    t.has(ready.body.status, { state: 'Ready', reason: 'snapshot_runtime_ready' });
    t.equal(await server.state(source.id), 'Paused');
    const image = await engine.docker
      .getImage(`opensandbox-snapshots:${accepted.body.id}`)
      .inspect();
    t.has(image.Config.Labels, { 'opensandbox.io/id': '', 'opensandbox.io/egress-auth-token': '' });

    const restored = await server.create({
      image: undefined,
      snapshotId: accepted.body.id,
      timeout: 600,
    });
    const shown = await server.get(restored.id);
    t.same(
      [shown.snapshotId, shown.image, shown.metadata?.team],
      [accepted.body.id, undefined, undefined],
    );
    t.equal(
      (await inspect(`sandbox-${restored.id}`)).Config.Labels['opensandbox.io/manual-cleanup'],
      '',
    );
    t.equal(
      await runIn(
        engine,
        `sandbox-${restored.id}`,
        'echo "[$OPENSANDBOX_EGRESS_MITMPROXY_TRANSPARENT]"',
      ),
      '[]',
    );
    const conflict = await server.call('DELETE', path);
    t.has(conflict, { status: 409, body: { code: 'SNAPSHOT::DELETE_CONFLICT' } });
    const list = await server.call('GET', '/v1/snapshots');
    t.match(list.body.items, [{ status: { state: 'Ready' } }], 'it can still be restored');
    await Promise.all([source.id, restored.id].map(remove));
    const deleted = await server.call('DELETE', path);
    t.equal(deleted.status, 204);

    const spec = loadLifecycleSpec();
    await t.test(
      "the replies fit OpenSandbox's specification",
      { skip: !spec && 'OPENSANDBOX_CONTRACT_DIR is not set' },
      async (t) => {
        t.same(spec!.breaches('POST /sandboxes/{sandboxId}/snapshots', accepted), []);
        t.same(spec!.breaches('GET /snapshots/{snapshotId}', ready), []);
        t.same(spec!.breaches('GET /snapshots', list), []);
        t.same(spec!.breaches('DELETE /snapshots/{snapshotId}', conflict), []);
        t.same(spec!.breaches('DELETE /snapshots/{snapshotId}', { status: deleted.status }), []);
        t.same(spec!.breaches('GET /sandboxes/{sandboxId}', { status: 200, body: shown }), []);
      },
    );
  },
);

// These two mostly wait, so they do it side by side.
t.jobs = 2;

t.test(
  'traffic through the gateway keeps a container alive, and its end lets it expire',
  async (t) => {
    const { id } = await server.create({
      ...APP,
      timeout: 600,
      networkPolicy: POLICY,
      extensions: { 'access.renew.extend.seconds': '6' },
    });
    await pageAt(`127.0.0.1:${gateway.port}`, toApp(id));
    const firstDeadline = Date.now() + 4000;
    await server.call('POST', `/v1/sandboxes/${id}/renew-expiration`, {
      expiresAt: new Date(firstDeadline).toISOString(),
    });
    const statuses = new Set();
    await eventually('the first deadline to be well past', async () => {
      statuses.add((await throughGateway(id))[0]);
      return Date.now() > firstDeadline + 2500;
    });
    t.same([...statuses], [200]);
    await server.reaches(id, 'gone');
    t.same(await partsOf(id), []);
    const history = await server.history(id);
    t.ok(history.some(({ type, cause }) => type === 'renewed' && cause === 'gateway'));
    t.equal(history.at(-1)!.type, 'expired');
    await eventually('the route to go', async () => (await throughGateway(id))[0] === 404);
  },
);

t.test('an idle container is stopped, and traffic wakes it as it was', async (t) => {
  const { id } = await server.create({
    ...APP,
    networkPolicy: POLICY,
    lifecycle: { activeTTLSeconds: 4 },
    // Slow to listen, so that a request has to be held for the app, not just for the container.
    entrypoint: ['sh', '-c', `sleep 0.5; exec ${APP_ENTRYPOINT.join(' ')}`],
  });
  const policyPath = `/v1/sandboxes/${id}/networkpolicy`;
  const stricter = { defaultAction: 'deny', egress: [] };
  await server.page(id);
  await server.call('PUT', policyPath, stricter);
  await runIn(engine, `sandbox-${id}`, 'echo remembered >/www/note');
  const endpoint = await server.endpoint(id, 8080);

  await server.reaches(id, 'Paused');
  t.equal((await server.get(id)).status.reason, 'IDLE_SUSPENDED');
  t.has((await inspect(`sandbox-${id}`)).State, { Running: false, Paused: false });
  const answers = await Promise.all([1, 2, 3].map(() => throughGateway(id, '/note')));
  t.same(answers, Array(3).fill([200, 'remembered\n']));
  t.same((await server.call('GET', policyPath)).body.policy, stricter, 'a changed policy holds');
  t.equal(await pageAt(`${endpoint}/note`), 'remembered\n', 'its ports are the same');

  // As after a restart of the machine.
  await server.reaches(id, 'Paused');
  await engine.docker.getContainer(`sandbox-egress-${id}`).stop({ t: 0 });
  t.same(await throughGateway(id, '/note'), [200, 'remembered\n']);
  await remove(id);
  t.same(await partsOf(id), []);
});
