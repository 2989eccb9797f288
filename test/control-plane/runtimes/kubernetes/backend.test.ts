import { randomUUID } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import t, { type Test } from 'tap';
import { parseConfig } from '../../../../control-plane/config/load.ts';
import type { Backend } from '../../../../control-plane/runtimes/backend.ts';
import { checkBackend, openBackend } from '../../../../control-plane/runtimes/kubernetes/index.ts';
import type { WorkloadProvider } from '../../../../shared/kubernetes/resources.ts';
import { eventually } from '../../../support/eventually.ts';
import { kubernetesToml, startController } from '../../../support/kubernetes-controller.ts';
import { forbid } from '../../../support/kubernetes/api-call.ts';
import { requireApiServer } from '../../../support/kubernetes/binary.ts';
import { startCluster } from '../../../support/kubernetes/cluster.ts';
import { holdWatches, recordingLogger } from '../../../support/kubernetes/faults.ts';
import { tempFolder } from '../../../support/scope.ts';
import { plan } from './manifests.ts';

requireApiServer();
const cluster = await startCluster(t, { agentVersion: 'v1alpha1' });
const controller = await startController(t, cluster);

function configure(caller: string, toml = '', provider: WorkloadProvider = 'batchsandbox') {
  return parseConfig(`server.api_key = "key"${kubernetesToml(cluster, provider, caller)}${toml}`)
    .config;
}

async function open(t: Test, ...settings: Parameters<typeof configure>) {
  const { log, lines } = recordingLogger();
  const backend = await openBackend(configure(...settings), log);
  t.teardown(() => backend.close());
  const calls = (verb: string) =>
    cluster.calls.filter((it) => it.caller === settings[0] && it.verb === verb);
  return { ...backend, lines, calls };
}

/** As the lifecycle does it. `meanwhile` runs while the object is being made. */
async function create({ store, runtime }: Backend, fields = {}, meanwhile?: (draft) => unknown) {
  const { sandbox, request } = plan({ entrypoint: ['sleep', '3600'], ...fields });
  const id = randomUUID();
  const draft = (await store.insert({
    ...sandbox,
    id,
    createdAt: Date.now(),
    activeSince: Date.now(),
  }))!;
  await Promise.all([
    runtime.create(draft, request, new AbortController().signal),
    meanwhile?.(draft),
  ]);
  return (await store.load(id))!;
}

await t.test(
  'reads cost the cluster nothing, and a write that changes nothing is not sent',
  async (t) => {
    const backend = await open(t, 'reader');
    const { store, calls } = backend;
    const sandbox = await create(backend);
    const count = () => calls('get').length + calls('list').length + calls('patch').length;
    const before = count();
    for (let turn = 0; turn < 20; turn++) {
      await store.refresh();
      await store.view(sandbox.id);
      await store.recordActivity(sandbox.id, { at: Date.now(), source: 'proxy' });
      await store.replace(sandbox, { ...sandbox });
    }
    t.equal(count(), before);
  },
);

await t.test('of two replicas that write at once, one wins', async (t) => {
  const [a, b] = await Promise.all([open(t, 'a'), open(t, 'b')]);
  const { id } = await create(a, { lifecycle: { activeTTLSeconds: 600 } });
  const read = (await b.store.load(id))!;
  const writes = [a, b].map(({ store }, index) =>
    store.replace(read, { ...read, metadata: { by: `${index}` } }),
  );
  t.equal((await Promise.all(writes)).filter(Boolean).length, 1);
  t.equal(await b.store.insert({ ...read, requestDigest: 'same key' }), undefined);

  const at = Date.now();
  await Promise.all([
    a.store.recordActivity(id, { at, source: 'proxy' }),
    b.store.recordActivity(id, { at: at - 1000, source: 'gateway' }),
  ]);
  t.same(
    (await b.store.load(id))!.activity,
    { at, source: 'proxy' },
    'activity only moves forward',
  );
  t.has(await cluster.client.get(cluster.resource('Lease'), cluster.namespace, id), {
    metadata: { annotations: { 'opensandbox.io/activity': `{"at":${at},"source":"proxy"}` } },
  });
});

await t.test('a change to a draft is not lost while its object is being made', async (t) => {
  const backend = await open(t, 'racer');
  const sandbox = await create(backend, {}, (draft) =>
    backend.store.replace(draft, { ...draft, metadata: { late: 'yes' } }),
  );
  t.same(sandbox.metadata, { late: 'yes' });
});

await t.test(
  "a change to a failed create's object is not lost while that is removed",
  async (t) => {
    const backend = await open(t, 'undoer');
    const { store, runtime } = backend;
    const made = await create(backend);
    const operation = { ...made.operation!, acknowledged: true };
    const sandbox = (await store.replace(made, { ...made, operation }))!;
    const unmount = cluster.mount((call, _request, _response, passOn) => {
      if (call.caller !== 'undoer' || call.verb !== 'delete') return false;
      unmount();
      const late = { ...sandbox, ending: 'deleted', metadata: { late: 'yes' } } as const;
      void store.replace(sandbox, late).then(passOn);
      return true;
    });
    await runtime.remove(sandbox);
    t.equal(await runtime.observe(sandbox), undefined, 'the object has gone');
    t.has(await store.load(sandbox.id), { ending: 'deleted', metadata: { late: 'yes' } });
  },
);

for (const how of ['the watch is silent', 'the informer is off']) {
  await t.test(`a replica creates, and reads its own writes, when ${how}`, async (t) => {
    const off = how.endsWith('off');
    if (!off) holdWatches(t, cluster, 'deaf');
    const backend = await (off ? open(t, 'poller', 'informer_enabled = false') : open(t, 'deaf'));
    const { store, runtime, calls } = backend;
    const sandbox = await create(backend);
    t.equal(store.peek(sandbox.id)?.observed.state, 'Running');
    await store.replace(sandbox, { ...sandbox, metadata: { a: '1' } });
    t.same(store.peek(sandbox.id)?.metadata, { a: '1' });
    await runtime.remove(sandbox);
    t.equal(store.peek(sandbox.id), undefined);
    t.equal(calls('watch').length === 0, off);
  });
}

await t.test('the informer and QPS keys reach the calls', async (t) => {
  const toml =
    'informer_watch_timeout_seconds = 7\ninformer_resync_seconds = 0.2\nwrite_qps = 0.01';
  const { calls, pools } = await open(t, 'tuned', toml);
  const lists = calls('list').length;
  await eventually(
    'a watch and some resyncs',
    () => calls('watch').length > 0 && calls('list').length > lists + 2,
  );
  t.equal(calls('watch')[0].query.get('timeoutSeconds'), '7');
  await t.rejects(pools!.delete('none'), { status: 404 });
  await t.rejects(pools!.delete('none'), { status: 503, message: /write_qps/ });
});

await t.test('pauses and resumes through replicas where only v1alpha1 is served', async (t) => {
  const backend = await open(t, 'old', '', 'agent-sandbox');
  const { runtime } = backend;
  const sandbox = await create(backend);
  const reaches = (state: string) =>
    eventually(state, async () => (await runtime.observe(sandbox))?.state === state);
  t.equal((await runtime.stop(sandbox, 'user')).state, 'Pausing');
  await reaches('Paused');
  t.equal((await controller.find('agent-sandbox', sandbox.id))!.spec.replicas, 0);
  t.equal((await runtime.start(sandbox)).state, 'Resuming');
  t.ok(await reaches('Running'));
});

await t.test('a snapshot that never finishes fails at its timeout', async (t) => {
  const backend = await open(t, 'patient', 'snapshot_create_timeout_seconds = 1');
  controller.faults.snapshotsHang = true;
  const { id } = await backend.snapshots!.create(await create(backend), undefined);
  t.ok(
    await eventually(
      'the timeout',
      async () => (await backend.snapshots!.get(id))?.reason === 'SNAPSHOT_TIMEOUT',
    ),
  );
});

await t.test(
  "with OpenSandbox's narrower RBAC it runs, and says what an idle policy needs",
  async (t) => {
    const denied = ['leases', 'persistentvolumeclaims', 'runtimeclasses'];
    t.teardown(
      cluster.mount((call, _request, response) => {
        if (call.caller !== 'narrow' || !denied.includes(call.resource)) return false;
        forbid(response, call);
        return true;
      }),
    );
    const toml = '[secure_runtime]\ntype = "gvisor"\nk8s_runtime_class = "gvisor"';
    const backend = await open(t, 'narrow', toml);
    t.match(backend.lines, [{ level: 'warn', msg: /Nothing is suspended.*"list" on "leases"/ }]);
    const volumes = [{ name: 'v', mountPath: '/v', pvc: { claimName: 'provided' } }];
    t.equal((await create(backend, { volumes })).observed.state, 'Running');
    const { request } = plan({ lifecycle: { activeTTLSeconds: 60 } });
    await t.rejects(backend.runtime.validate(request), { message: /"list" on "leases"/ });
    const problems = (await checkBackend(configure('narrow'))).filter(({ ok }) => !ok);
    t.match(problems, { length: 1, 0: { subject: /leases/ } });
  },
);

await t.test(
  'the check has the template judged by the API server, and stores nothing',
  async (t) => {
    const path = join(tempFolder(t), 'template.yaml');
    const problems = async (template: string) => {
      writeFileSync(path, template);
      const findings = await checkBackend(
        configure('checker', `batchsandbox_template_file = "${path}"`),
      );
      return findings.filter(({ ok }) => !ok).map(({ detail }) => detail);
    };
    const count = async () => (await cluster.client.list(cluster.resource('BatchSandbox'))).length;
    const before = await count();
    t.same(await problems('spec: { replicas: 1 }'), []);
    t.match(await problems('spec: { replica: 1 }'), [/unknown field "spec.replica"/]);
    t.equal(await count(), before);
  },
);

await t.test('does not start without its RuntimeClass', async (t) => {
  await t.rejects(
    open(t, 'insecure', '[secure_runtime]\ntype = "kata"\nk8s_runtime_class = "kata"'),
    {
      message: /no RuntimeClass kata/,
    },
  );
});

await t.test('through an outage, reads give the last good state and writes say 503', async (t) => {
  const backend = await open(t, 'survivor');
  const { store } = backend;
  const sandbox = await create(backend);
  await cluster.stop();
  await t.rejects(store.replace(sandbox, { ...sandbox, expiresAt: 1 }), {
    status: 503,
    code: 'KUBERNETES::API_ERROR',
  });
  await t.rejects(store.view('unknown'), { status: 503 }, 'not knowing is not a 404');
  t.equal((await store.view(sandbox.id))?.observed.state, 'Running');
  t.match(await checkBackend(configure('checker')), [
    { ok: false, detail: /no answer from Kubernetes/ },
  ]);
});
