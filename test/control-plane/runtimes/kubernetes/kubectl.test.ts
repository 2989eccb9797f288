import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import t from 'tap';
import { parse } from 'yaml';
import { loadKubeconfig } from '../../../../shared/kubernetes/kubeconfig.ts';
import { LEASES, qualifiedName } from '../../../../shared/kubernetes/resources.ts';
import { Transport } from '../../../../shared/kubernetes/transport.ts';
import { renewalToml, startServer } from '../../../support/control-plane.ts';
import { eventually } from '../../../support/eventually.ts';
import { kubernetesToml, startController } from '../../../support/kubernetes-controller.ts';
import type { Item } from '../../../support/kubernetes-controller/world.ts';
import { requireApiServer } from '../../../support/kubernetes/binary.ts';
import { startCluster } from '../../../support/kubernetes/cluster.ts';
import { ROOT } from '../../../support/programs.ts';

requireApiServer();
const cluster = await startCluster(t);
const { client, namespace } = cluster;
const [SANDBOXES, CLAIMS] = [cluster.resource('Sandbox'), cluster.resource('SandboxClaim')];

// As `kubectl patch crd --type=json` does.
const transport = new Transport(await loadKubeconfig(cluster.kubeconfig), false);
t.teardown(() => transport.close());
for (const resource of [SANDBOXES, CLAIMS]) {
  const patch = parse(
    readFileSync(join(ROOT, 'deploy/crd-patches', `${resource.plural}.yaml`), 'utf8'),
  );
  const reply = await transport.send({
    method: 'PATCH',
    path: `/apis/apiextensions.k8s.io/v1/customresourcedefinitions/${qualifiedName(resource)}`,
    body: JSON.stringify(patch),
    contentType: 'application/json-patch+json',
    signal: AbortSignal.timeout(30_000),
  });
  const answer = await text(reply);
  if (reply.statusCode !== 200) throw new Error(`the patch does not apply: ${answer}`);
}

await startController(t, cluster);
const server = await startServer(t, {
  toml: kubernetesToml(cluster, 'agent-sandbox') + renewalToml(undefined),
});

const POLICY = 'opensandbox.io/lifecycle';
const podTemplate = { spec: { containers: [{ name: 'workspace', image: 'ide' }] } };
const policy = (fields: object) => ({ annotations: { [POLICY]: JSON.stringify(fields) } });
const get = (name: string, resource = SANDBOXES) => client.get<Item>(resource, namespace, name);
const apply = (name: string, metadata = {}, spec = {}) =>
  // A changed CRD takes a moment to be served.
  eventually(name, () =>
    client.create(SANDBOXES, namespace, {
      metadata: { name, ...metadata },
      spec: { podTemplate, ...spec },
    }),
  );
const claim = (name: string, metadata = {}, spec = {}) =>
  eventually(name, () =>
    client.create(CLAIMS, namespace, {
      metadata: { name, ...metadata },
      spec: { warmPoolRef: { name: 'ides' }, ...spec },
    }),
  );
const reaches = (id: string, state: string) =>
  eventually(`${id} ${state}`, async () => (await server.state(id)) === state);
const inSeconds = (seconds: number) => new Date(Date.now() + seconds * 1000).toISOString();

t.jobs = 10;

void t.test('anyone keeps a Sandbox awake by renewing its Lease', async (t) => {
  const { metadata } = await apply('notebook', policy({ activeTTLSeconds: 4 }));
  const lease = await eventually('the Lease', () => get('notebook', LEASES));
  t.has(lease, { metadata: { ownerReferences: [{ uid: metadata.uid }] } });
  t.match(lease.metadata.annotations, {
    'opensandbox.io/active-ttl': /^\{"seconds":4,"since":\d{13}\}$/,
  });
  const until = Date.now() + 6000;
  await eventually('the TTL to pass', async () => {
    const renewTime = inSeconds(0).replace('Z', '000Z');
    if (Date.now() - Date.parse((await get('notebook', LEASES))!.spec.renewTime ?? 0) > 500) {
      await client.patch(LEASES, namespace, 'notebook', { spec: { renewTime } });
    }
    return Date.now() > until;
  });
  t.has(await server.get('notebook'), {
    status: { state: 'Running' },
    lastActivity: { source: 'lease' },
  });
  const has = async (step: string) =>
    (await server.history('notebook')).some(({ type }) => type === step);
  await eventually('the suspension', () => has('suspended'));

  await client.patch(SANDBOXES, namespace, 'notebook', { spec: { operatingMode: 'Running' } });
  t.ok(await eventually('a resume by hand to be accepted', () => has('woken')));
});

void t.test(
  'a policy counts from when it is put on, and a broken one is reported, not enforced',
  async (t) => {
    await apply('late', policy({ activeTTL: 1 }));
    await server.program.waitFor(/"sandbox":"late".*not enforced.*activeTTL is not a known field/);
    t.equal(await server.state('late'), 'gone');
    const putOnAt = Date.now();
    await client.patch(SANDBOXES, namespace, 'late', {
      metadata: policy({ activeTTLSeconds: 3600 }),
    });
    await reaches('late', 'Running');
    const { nextTransition } = await server.get('late');
    t.equal(nextTransition.action, 'suspend');
    t.ok(Date.parse(nextTransition.at) >= putOnAt + 3_600_000);
  },
);

void t.test(
  'with the CRD patch, spec.lifecycle is enforced, and passed on from a claim',
  async (t) => {
    await apply(
      'typed',
      {},
      { lifecycle: { activeTTLSeconds: 10, activeExpirationPolicy: 'Suspend' } },
    );
    const shutdownTime = inSeconds(7200);
    await claim(
      'team',
      {},
      { lifecycle: { activeTTLSeconds: 3600, wakeOnAccess: false, shutdownTime } },
    );
    await reaches('team-box', 'Running');
    t.has((await server.get('team-box')).lifecycle, {
      activeTTLSeconds: 3600,
      wakeOnAccess: false,
    });

    const change = (lifecycle: object) =>
      client.patch(CLAIMS, namespace, 'team', { spec: { lifecycle } });
    await change({ activeTTLSeconds: 60 });
    await eventually(
      'the change',
      async () => (await server.get('team-box')).lifecycle.activeTTLSeconds === 60,
    );
    await change({ activeTTLSeconds: null, wakeOnAccess: null });
    await reaches('team-box', 'gone');
    t.equal(
      (await get('team-box'))!.metadata.annotations,
      undefined,
      'the policy is taken back, and the Sandbox stays',
    );
    t.ok(await reaches('typed', 'Paused'));
  },
);

void t.test(
  'the end of retention expires the claim, so that the Sandbox is not made anew',
  async (t) => {
    await claim('visitor', policy({ activeTTLSeconds: 1, retainedTTLSeconds: 1 }));
    await eventually(
      'the policy',
      async () => (await get('visitor-box'))?.metadata.annotations?.[POLICY],
    );
    await eventually('the deletion', async () => (await get('visitor-box')) === undefined);
    const { spec } = (await get('visitor', CLAIMS))!;
    t.ok(
      Date.parse(spec.lifecycle.shutdownTime) <= Date.now(),
      'the claim stays, as its own policy says',
    );
  },
);

void t.test('expiry deletes nothing that the operator meant to keep', async (t) => {
  const spec = { shutdownTime: inSeconds(2), shutdownPolicy: 'Retain' };
  await apply('kept', { labels: { 'opensandbox.io/id': 'kept' } }, spec);
  await apply('foreign', {}, spec);
  await apply(
    'doomed',
    { labels: { 'opensandbox.io/id': 'doomed' } },
    { shutdownTime: inSeconds(4), shutdownPolicy: 'Delete' },
  );
  await eventually('the later expiry', async () => (await get('doomed')) === undefined);
  await reaches('kept', 'Terminated');
  t.ok(await get('foreign'));
  t.equal(
    (await server.call('DELETE', '/v1/sandboxes/foreign')).status,
    404,
    'the API cannot reach it',
  );
  for (const id of ['kept', 'doomed']) {
    const events = await eventually('the history', () => server.history(id));
    t.same(
      events.map(({ type }) => type),
      ['expired'],
      id,
    );
  }

  await server.call('POST', '/v1/sandboxes/kept/renew-expiration', { expiresAt: inSeconds(600) });
  t.ok(await reaches('kept', 'Running'), 'a later time revives it');
});

void t.test('pools and snapshots are refused', async (t) => {
  const { id } = await server.create();
  t.has(await server.call('POST', `/v1/sandboxes/${id}/snapshots`), {
    status: 409,
    body: { code: 'SNAPSHOT::UNSUPPORTED_RUNTIME' },
  });
  t.has(await server.call('GET', '/v1/pools'), {
    status: 501,
    body: { code: 'KUBERNETES::POOL_NOT_SUPPORTED' },
  });
});
