import t, { type Test } from 'tap';
import { connectKubernetes } from '../../../shared/kubernetes/client.ts';
import type { ConnectionOptions } from '../../../shared/kubernetes/connection.ts';
import type { AgentSandbox } from '../../../shared/kubernetes/objects.ts';
import { AGENT_SANDBOXES, LEASES, POOLS } from '../../../shared/kubernetes/resources.ts';
import { TokenBucket } from '../../../shared/kubernetes/token-bucket.ts';
import { forbid, sendStatus } from '../../support/kubernetes/api-call.ts';
import { requireApiServer } from '../../support/kubernetes/binary.ts';
import { startCluster, type Handler } from '../../support/kubernetes/cluster.ts';
import { sandboxObjects } from '../../support/kubernetes/objects.ts';

requireApiServer();
const cluster = await startCluster(t, { crds: ['Sandbox', 'Lease'], agentVersion: 'v1alpha1' });
const { client, namespace } = cluster;
const objects = sandboxObjects(cluster, 'agent-sandbox');

async function connect(t: Test, handler: Handler, options: ConnectionOptions = {}) {
  t.teardown(cluster.mount(handler));
  const own = await connectKubernetes({ kubeconfig: cluster.kubeconfigFor('edge'), ...options });
  t.teardown(() => own.close());
  return own;
}

t.test('a patch merges, removes a key with null, and answers with the result', async (t) => {
  await objects.create('patched', { labels: { keep: '1', drop: '2' } });
  const shutdownTime = '2040-01-01T00:00:00Z';
  const patch = { metadata: { labels: { drop: null } }, spec: { shutdownTime } };
  const result = await client.patch<AgentSandbox>(objects.resource, namespace, 'patched', patch);
  t.strictSame(result.metadata.labels, { keep: '1', 'opensandbox.io/id': 'patched' });
  t.equal(result.spec?.shutdownTime, shutdownTime);
});

t.test('a write that lost a race says so', async (t) => {
  const { resourceVersion } = (await objects.create('raced')).metadata;
  await t.rejects(objects.create('raced'), { status: 409, reason: 'AlreadyExists' });
  await objects.patch('raced', { metadata: { resourceVersion, labels: { by: 'first' } } });
  const second = objects.patch('raced', { metadata: { resourceVersion, labels: { by: 'next' } } });
  await t.rejects(second, { status: 409, reason: 'Conflict', transient: false });
});

t.test('a field that the schema would drop is refused by name', async (t) => {
  await t.rejects(objects.create('strict', { spec: { pause: true } }), /spec\.pause/);
  await objects.create('strict', { annotations: { token: 's3cret', filler: 'x'.repeat(200_000) } });
  const { message } = await objects.patch('strict', { spec: { pause: true } }).catch((e) => e);
  t.match(message, /unknown field "spec\.pause"/);
  t.notMatch(message, /s3cret|filler/, 'the object is not quoted');
});

t.test('a missing object is told apart from a missing CRD', async (t) => {
  t.equal(await client.get(objects.resource, namespace, 'absent'), undefined);
  t.equal(await objects.delete('absent'), false);
  const missing = {
    reason: 'NotServed',
    message: /Install the CRD pools\.sandbox\.opensandbox\.io/,
  };
  await t.rejects(client.get(POOLS, namespace, 'a'), missing);
  await t.rejects(client.delete(POOLS, namespace, 'a'), missing);
  await t.rejects(client.list(POOLS), missing);
});

t.test('a name never addresses anything but one object', async (t) => {
  await objects.create('bystander');
  for (const name of ['', '.', '..', 'x/../bystander', 'bystander?x', 'bystander%']) {
    t.equal(await client.delete(objects.resource, namespace, name), false, name);
  }
  t.ok(await client.get(objects.resource, namespace, 'bystander'));
});

t.test('the older version is chosen where only that is served', async (t) => {
  t.equal((await client.served(AGENT_SANDBOXES)).version, 'v1alpha1');
  await t.rejects(client.served(AGENT_SANDBOXES.slice(0, 1)), /agents\.x-k8s\.io\/v1beta1/);
});

t.test('a missing permission is named, with the rule that grants it', async (t) => {
  const own = await connect(t, (call, _request, response) => (forbid(response, call), true));
  await t.rejects(own.list(LEASES), {
    reason: 'NotPermitted',
    message: /Grant "list" on "leases" of API group "coordination.k8s.io" in a ClusterRole/,
  });
  await t.rejects(own.create(LEASES, namespace, {}), /Grant "create" on "leases" .* in a Role/);
});

t.test('an exceeded quota is not blamed on RBAC', async (t) => {
  const own = await connect(t, (_call, _request, response) => {
    sendStatus(response, 403, 'Forbidden', 'leases "a" is forbidden: exceeded quota: team');
    return true;
  });
  const quota = { reason: 'Forbidden', message: /exceeded quota: team/ };
  await t.rejects(own.create(LEASES, namespace, {}), quota);
});

t.test('a call that gets no answer ends at its deadline', async (t) => {
  const own = await connect(t, () => true, { timeoutMs: 200 });
  await t.rejects(own.list(LEASES), { reason: 'Unreachable', transient: true, message: /200 ms/ });
});

t.test('a call that was turned away for load is made again', async (t) => {
  let refusals = 0;
  const own = await connect(t, (_call, _request, response) => {
    if (refusals++ > 0) return false;
    sendStatus(response, 429, 'TooManyRequests', 'slow down');
    return true;
  });
  t.ok(await own.create(LEASES, namespace, { metadata: { name: 'patient' } }));
  t.equal(refusals, 2);
});

t.test('a read is made again when its kept connection turns out closed', async (t) => {
  let reads = 0;
  const own = await connect(t, (_call, request) => ++reads === 2 && !!request.socket.destroy());
  await own.list(LEASES);
  await t.resolves(own.list(LEASES));
  t.equal(reads, 3);
});

t.test('reads past their limit fail at once, and leave writes alone', async (t) => {
  const own = await connect(t, () => false, { readLimit: { qps: 0.01, burst: 1 } });
  await own.list(LEASES);
  await t.rejects(own.list(LEASES), { status: 429, message: /read_qps/ });
  await t.resolves(own.create(LEASES, namespace, { metadata: { name: 'unhindered' } }));
});

t.test('a rate limit allows its burst, then spaces calls, and refills', async (t) => {
  const bucket = new TokenBucket(10, 2);
  const waits = [0, 0, 0, 0, 0, 5000, 5000, 5000].map((now) => bucket.reserve(250, now));
  t.strictSame(waits, [0, 0, 100, 200, undefined, 0, 0, 100]);
});
