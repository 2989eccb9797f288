import t, { type Test } from 'tap';
import type { WorkloadProvider } from '../../../../shared/kubernetes/resources.ts';
import { startServer, type TestServer } from '../../../support/control-plane.ts';
import { eventually } from '../../../support/eventually.ts';
import { kubernetesToml, startController } from '../../../support/kubernetes-controller.ts';
import { requireApiServer } from '../../../support/kubernetes/binary.ts';
import { startCluster } from '../../../support/kubernetes/cluster.ts';

requireApiServer();
const cluster = await startCluster(t);
const controller = await startController(t, cluster);
const { core } = controller;

const SETTINGS = `
sandbox_create_timeout_seconds = 4
[egress]
image = "egress"
[secure_runtime]
type = "gvisor"
k8s_runtime_class = "gvisor"`;

const BODY = { image: { uri: 'python' }, entrypoint: ['sleep', '3600'], resourceLimits: {} };

async function provisions(t: Test, provider: WorkloadProvider, server: TestServer) {
  const post = (fields: object, headers = {}) =>
    server.call('POST', '/v1/sandboxes', { ...BODY, ...fields }, headers);
  const text = async (id: string, part: string) =>
    (await server.call('GET', `/v1/sandboxes/${id}/diagnostics/${part}`)).body;

  await t.test(
    'a create that cannot succeed fails with its cause, and leaves nothing',
    async (t) => {
      const noClaim = {
        name: 'v',
        mountPath: '/v',
        pvc: { claimName: 'lost', createIfNotExists: false },
      };
      const failures: [object, number, string, RegExp][] = [
        [
          { resourceLimits: { cpu: '100' } },
          403,
          'KUBERNETES::QUOTA_EXCEEDED',
          /exceeded quota: team/,
        ],
        [{ image: { uri: 'missing' } }, 500, 'KUBERNETES::POD_FAILED', /ErrImagePull: .*not found/],
        [{ entrypoint: ['no-such-program'] }, 500, 'KUBERNETES::POD_FAILED', /exited with 128/],
        [
          { platform: { os: 'linux', arch: 'arm64' } },
          400,
          'SANDBOX::INVALID_PARAMETER',
          /matches no node/,
        ],
        [{ volumes: [noClaim] }, 400, 'SANDBOX::INVALID_PARAMETER', /lost does not exist/],
        // An autoscaler could still make room for this one.
        [
          { resourceLimits: { memory: '1Ti' } },
          504,
          'KUBERNETES::POD_READY_TIMEOUT',
          /Insufficient memory/,
        ],
      ];
      const env = { SECRET: 'hunter2' };
      const replies = await Promise.all(failures.map(([fields]) => post({ ...fields, env })));
      for (const [index, [, status, code, message]] of failures.entries()) {
        t.match(replies[index], { status, body: { code, message } }, message.source);
      }
      t.notMatch(JSON.stringify(replies), /hunter2/);
      const kind = provider === 'batchsandbox' ? 'BatchSandbox' : 'Sandbox';
      t.same(await cluster.client.list(cluster.resource(kind)), []);
    },
  );

  await t.test(
    'a failure in the background stays readable after its object has gone',
    async (t) => {
      const { body } = await post({ image: { uri: 'missing' } }, { prefer: 'respond-async' });
      const states = new Set<string>();
      await eventually('the end', async () => {
        states.add(await server.state(body.id));
        return states.has('Failed') && (await controller.find(provider, body.id)) === undefined;
      });
      t.notOk(states.has('gone'), 'it is never missing in between');
      const found = await server.call('GET', `/v1/sandboxes/${body.id}/endpoints/80`);
      t.match(found, {
        status: 500,
        body: { code: 'KUBERNETES::POD_FAILED', message: /ErrImagePull/ },
      });
    },
  );

  await t.test(
    'the schema takes a pod with every feature, and what it owns goes with it',
    async (t) => {
      const [scratch, kept] = [`scratch-${provider}`, `kept-${provider}`];
      const { id } = await server.create({
        image: { uri: 'registry.test:5000/app', auth: { username: 'me', password: 'hunter2' } },
        platform: { os: 'linux', arch: 'amd64' },
        resourceLimits: { cpu: '1', memory: '1Gi', gpu: '1' },
        networkPolicy: { defaultAction: 'deny' },
        credentialProxy: { enabled: true },
        extensions: {
          'bootstrap.execd.isolation': 'enable',
          'opensandbox.extensions.tier': 'gold',
        },
        volumes: [
          {
            name: 'a',
            mountPath: '/a',
            pvc: { claimName: scratch, deleteOnSandboxTermination: true },
          },
          {
            name: 'b',
            mountPath: '/b',
            pvc: { claimName: kept, storage: '5Gi', storageClass: 'fast' },
          },
        ],
      });
      const secret = `opensandbox-image-auth-${id}`;
      const config = atob(core.secrets.get(secret)!.data['.dockerconfigjson']);
      t.has(JSON.parse(config).auths, { 'registry.test:5000': { auth: btoa('me:hunter2') } });
      const object = JSON.stringify(await controller.find(provider, id));
      t.match(object, `"imagePullSecrets":[{"name":"${secret}"}]`);
      t.match(object, '"runtimeClassName":"gvisor"');
      t.notMatch(object, /hunter2/);
      t.same(core.persistentvolumeclaims.get(scratch)!.spec, {
        accessModes: ['ReadWriteOnce'],
        resources: { requests: { storage: '1Gi' } },
      });

      await server.call('DELETE', `/v1/sandboxes/${id}`);
      await eventually('the garbage collector', () => !core.secrets.has(secret));
      t.notOk(core.persistentvolumeclaims.has(scratch));
      t.has(core.persistentvolumeclaims.get(kept)!.spec, { storageClassName: 'fast' });
    },
  );

  await t.test(
    "the caller's text reaches the process as written, and diagnostics show no secret",
    async (t) => {
      const entrypoint = [
        'sh',
        '-c',
        'echo first; echo "$1 $PASSWORD"; exec sleep 3600',
        'sh',
        '$$ $(A)',
      ];
      const { id } = await server.create({
        entrypoint,
        env: { A: 'hunter2', PASSWORD: 'a$$b$(A)' },
      });
      t.same((await server.get(id)).entrypoint, entrypoint);
      await eventually('the output', async () => /\$/.test(await text(id, 'logs')));
      t.equal((await text(id, 'logs?tail=1')).trim(), '$$ $(A) a$$b$(A)');
      t.match(await text(id, 'events'), /Normal Scheduled: Successfully assigned/);
      const inspected = await text(id, 'inspect');
      t.match(inspected, /Phase: +Running[^]*container sandbox is running, ready/);
      t.notMatch(inspected, /hunter2/);
    },
  );

  await t.test('an entrypoint that ends later is reported, not left Pending', async (t) => {
    const script = 'echo $$; trap "exit 0" TERM; sleep 3600 & wait';
    const { id } = await server.create({ entrypoint: ['sh', '-c', script] });
    const [pid] = await eventually('its pid', async () => /^\d+/.exec(await text(id, 'logs')));
    process.kill(Number(pid), 'SIGKILL');
    t.ok(await eventually('Failed', async () => (await server.state(id)) === 'Failed'));
    t.match(await server.call('GET', `/v1/sandboxes/${id}/endpoints/80`), {
      status: 404,
      body: { code: 'KUBERNETES::POD_IP_NOT_AVAILABLE' },
    });
  });
}

t.jobs = 2;
for (const provider of ['batchsandbox', 'agent-sandbox'] as const) {
  void t.test(provider, async (t) => {
    const server = await startServer(t, { toml: kubernetesToml(cluster, provider) + SETTINGS });
    await provisions(t, provider, server);
  });
}
