import t from 'tap';
import type { Sandbox } from '../../../../control-plane/lifecycle/sandbox.ts';
import { annotationsOf } from '../../../../control-plane/runtimes/kubernetes/store/annotations.ts';
import { PROVIDERS } from '../../../../control-plane/runtimes/kubernetes/providers.ts';
import {
  changesOf,
  readWorkload,
} from '../../../../control-plane/runtimes/kubernetes/store/record.ts';
import type { WorkloadProvider } from '../../../../shared/kubernetes/resources.ts';
import { ID, NOW, plan } from './manifests.ts';

const LATER = '2030-01-01T00:00:30Z';

function read(type: WorkloadProvider, { metadata = {}, ...rest }: Record<string, object> = {}) {
  const labels = { 'opensandbox.io/id': 'box' };
  const base = {
    name: 'box',
    uid: 'u',
    resourceVersion: '7',
    creationTimestamp: '2030-01-01T00:00:00Z',
    labels,
  };
  return readWorkload(PROVIDERS[type], { metadata: { ...base, ...metadata }, ...rest }, 10);
}

const is = (type: string, status: string, reason?: string, message?: string) => ({
  type,
  status,
  reason,
  message,
  lastTransitionTime: LATER,
});

/** As objects in clusters have them. Every later release has to read these. */
const STORED = {
  'opensandbox.io/extensions.tier': 'gold',
  'opensandbox.io/secure-access-token': 'access',
  'opensandbox.io/egress-auth-token': 'egress',
  'opensandbox.io/access-renew-extend-seconds': '300',
  'opensandbox.io/lifecycle':
    '{"activeTTLSeconds":60,"activeExpirationPolicy":"Retain","retainedExpirationPolicy":"Delete","renewOnActivity":true,"wakeOnAccess":false}',
  'opensandbox.io/origin':
    '{"createdAt":1893456000123,"image":"python","poolRef":"warm","requestDigest":"abc"}',
  'opensandbox.io/hold': '{"by":"idle","since":1893456002000,"resume":"asked"}',
  'opensandbox.io/operation':
    '{"kind":"create","owner":"a:1:b","until":1893456015000,"acknowledged":true}',
  'opensandbox.io/ending': 'retention',
  'opensandbox.io/renewed-at': '2030-01-01T00:00:03.000Z',
  'opensandbox.io/active-since': '2030-01-01T00:00:01.000Z',
};

t.test('the annotations keep their format', async (t) => {
  const { record } = read('batchsandbox', { metadata: { annotations: STORED } });
  t.hasStrict(record, {
    extensions: { 'opensandbox.extensions.tier': 'gold' },
    secureAccessToken: 'access',
    egressToken: 'egress',
    extendMs: 300_000,
    idlePolicy: { activeTTLSeconds: 60, wakeOnAccess: false },
    createdAt: NOW + 123,
    image: 'python',
    poolRef: 'warm',
    requestDigest: 'abc',
    hold: { by: 'idle', since: NOW + 2000, resume: 'asked' },
    operation: { kind: 'create', owner: 'a:1:b', until: NOW + 15_000, acknowledged: true },
    ending: 'retention',
    renewedAt: NOW + 3000,
    activeSince: NOW + 1000,
  });
  const spec = plan({ env: { SECRET: 'hunter2' } }).request;
  t.strictSame(annotationsOf({ ...record!, operation: { ...record!.operation!, spec } }), STORED);
});

t.test('a record comes back from its object as it went in', async (t) => {
  const entrypoint = ['sh', '-c', `echo $$ $(A) $(date) "it's" \\ \n`];
  const fields = {
    entrypoint,
    env: { A: '1' },
    metadata: { team: 'a' },
    lifecycle: { activeTTLSeconds: 60 },
  };
  for (const [type, more] of [
    ['batchsandbox', { platform: { os: 'linux', arch: 'amd64' } }],
    ['batchsandbox', { extensions: { poolRef: 'warm' } }],
    ['agent-sandbox', { timeout: null }],
  ] as const) {
    const { sandbox, manifest } = plan({ ...fields, ...more }, { type });
    const { revision, observed, ...kept } = JSON.parse(JSON.stringify(sandbox));
    const { record } = read(type, manifest);
    t.strictSame({ ...record, revision, observed }, { ...kept, revision, observed });
  }
});

t.test('annotations and templates that somebody broke do no harm', async (t) => {
  for (const junk of [
    '',
    '{',
    '[1]',
    'null',
    '{"createdAt":1e99,"kind":"create","owner":"a","until":"x"}',
  ]) {
    const keys = Object.keys(STORED).filter((key) => !/token|extensions/.test(key));
    const annotations = Object.fromEntries(keys.map((key) => [key, junk]));
    const spec = { template: { spec: { containers: [null, { command: 'sleep', args: [1] }] } } };
    const { record } = read('batchsandbox', { metadata: { annotations }, spec });
    const { createdAt, hold, operation, ending, idlePolicy, extendMs } = record!;
    t.same([createdAt, hold ?? operation ?? ending ?? idlePolicy ?? extendMs], [NOW, undefined]);
  }
});

t.test(
  'only labelled or opted-in objects are sandboxes, and only our own are ours to expire',
  async (t) => {
    const foreign = (annotations: object) =>
      read('agent-sandbox', {
        metadata: { labels: {}, annotations },
        spec: { shutdownPolicy: 'Delete' },
      });
    t.equal(foreign({}).record, undefined);
    t.has(foreign({ 'opensandbox.io/lifecycle': '{"activeTTLSeconds":60}' }).record, {
      id: 'box',
      retainOnExpiry: true,
    });
    t.match(foreign({ 'opensandbox.io/lifecycle': '{"activeTTL":60}' }), {
      record: undefined,
      policyProblem: /activeTTL is not a known field/,
    });
    t.ok(read('agent-sandbox', { spec: { shutdownPolicy: 'Retain' } }).record!.retainOnExpiry);
    t.notOk(read('agent-sandbox', { spec: { shutdownPolicy: 'Delete' } }).record!.retainOnExpiry);
  },
);

t.test('a BatchSandbox shows API states, with reasons and real times', async (t) => {
  const metadata = {
    generation: 2,
    annotations: { 'sandbox.opensandbox.io/endpoints': '["10.0.0.1"]' },
  };
  const seen = (status: object, spec = {}, meta: object = metadata) =>
    read('batchsandbox', { metadata: meta, spec, status }).record!.observed;
  t.has(seen({}, {}, {}), { state: 'Pending', reason: 'BATCHSANDBOX_PENDING', since: NOW });
  t.has(seen({ allocated: 1 }, {}, {}), { state: 'Pending', reason: 'POD_SCHEDULED' });
  t.has(seen({ allocated: 1 }), { state: 'Pending', reason: 'IP_ASSIGNED' });
  t.has(seen({ ready: 1 }), { state: 'Running', reason: 'POD_READY_WITH_IP' });
  t.has(seen({ phase: 'Pending' }), { state: 'Pending', reason: 'CREATING' });
  t.has(seen({ phase: 'Succeed', ready: 1, conditions: [is('Ready', 'True')] }), {
    state: 'Running',
    reason: 'RUNNING',
    since: Date.parse(LATER),
    location: { address: '10.0.0.1' },
  });
  const conditions = [is('PauseFailed', 'True', 'SnapshotFailed', 'no registry')];
  const refused = (pauseObservedGeneration: number) =>
    seen({ phase: 'Succeed', conditions, pauseObservedGeneration }, { pause: true });
  t.has(refused(2), { state: 'Running', message: 'no registry' });
  t.has(refused(1), { state: 'Pausing', reason: 'PAUSING', message: undefined });
  t.has(seen({ phase: 'Paused' }, { pause: false }), { state: 'Resuming' });
  t.has(seen({ phase: 'Failed', conditions: [is('PodFailed', 'True', 'x', 'no image')] }), {
    state: 'Failed',
    message: 'no image',
  });
  t.has(seen({ phase: 'Succeed' }, {}, { deletionTimestamp: LATER }), {
    state: 'Stopping',
    reason: 'DELETING',
  });
});

t.test('a noted exit counts only for the spell of waiting in which it was noted', async (t) => {
  const annotations = {
    'opensandbox.io/exit': '{"since":1893456030000,"code":0,"message":"done"}',
  };
  const seen = (conditions: object[]) =>
    read('batchsandbox', { metadata: { annotations }, status: { phase: 'Pending', conditions } })
      .record!.observed;
  const waiting = is('Progressing', 'True');
  t.has(seen([waiting]), { state: 'Terminated', message: 'done' });
  t.has(seen([{ ...waiting, lastTransitionTime: '2030-01-01T00:05:00Z' }]), { state: 'Pending' });
});

t.test('a Sandbox shows its desired mode together with its conditions', async (t) => {
  const seen = (operatingMode: string, conditions: object[], annotations = {}) =>
    read('agent-sandbox', {
      metadata: { annotations },
      spec: { operatingMode },
      status: { conditions },
    }).record!.observed;
  const ready = is('Ready', 'True', 'DependenciesReady');
  const unready = is('Ready', 'False', 'DependenciesNotReady');
  const suspended = [is('Ready', 'False', 'SandboxSuspended'), is('Suspended', 'True')];
  t.has(seen('Running', []), { state: 'Pending', reason: 'SANDBOX_PENDING' });
  t.has(seen('Running', [ready, suspended[1]]), { state: 'Running', reason: 'DependenciesReady' });
  t.has(seen('Suspended', [ready]), { state: 'Pausing', reason: 'PAUSING' });
  t.has(seen('Suspended', suspended), { state: 'Paused', reason: 'PAUSED' });
  t.has(seen('Running', suspended), { state: 'Resuming', reason: 'RESUMING' });
  const hold = { 'opensandbox.io/hold': '{"by":"idle","since":1,"resume":"started"}' };
  t.has(seen('Running', [unready], hold), { state: 'Resuming' });
  t.has(seen('Running', [unready, is('PodScheduled', 'False', 'Unschedulable', 'full')]), {
    state: 'Pending',
    reason: 'Unschedulable',
    message: 'full',
  });
  t.has(seen('Running', [unready, is('Finished', 'True', 'PodFailed')]), {
    state: 'Failed',
    reason: 'PodFailed',
  });
  t.has(seen('Suspended', [is('Ready', 'False', 'SandboxExpired')]), { state: 'Terminated' });
});

t.test('a write patches just what changed', async (t) => {
  const labels = { 'opensandbox.io/id': 'box', keep: '1', constructor: '2' };
  const stored = (phase: string, pause: boolean) =>
    read('batchsandbox', { metadata: { labels }, spec: { pause }, status: { phase } }).record!;
  const patch = (previous: Sandbox, changes: Partial<Sandbox>) =>
    changesOf(PROVIDERS.batchsandbox, previous, { ...previous, ...changes });
  const paused = stored('Paused', true);
  t.equal(
    patch(paused, { observed: { state: 'Failed', since: 0 }, operation: undefined }),
    undefined,
  );
  t.strictSame(patch(paused, { metadata: { keep: '1', add: '3' } }), {
    metadata: { labels: { constructor: null, add: '3' } },
  });
  const expireTime = '2030-01-01T00:00:00.000Z';
  t.strictSame(patch(paused, { expiresAt: NOW })!.spec, { expireTime, pause: null });
  t.strictSame(patch(stored('Succeed', false), { expiresAt: NOW })!.spec, {
    expireTime,
    pause: null,
  });
  for (const unseen of [stored('Succeed', true), stored('Paused', false)]) {
    t.strictSame(
      patch(unseen, { expiresAt: NOW })!.spec,
      { expireTime },
      'a request is not withdrawn',
    );
  }
  t.equal(
    read('agent-sandbox', {
      metadata: { name: `sandbox-${ID}`, labels: { 'opensandbox.io/id': ID } },
    }).id,
    ID,
  );
});
