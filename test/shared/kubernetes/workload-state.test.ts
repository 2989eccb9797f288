import t from 'tap';
import { workloadStatus } from '../../../shared/kubernetes/workload-state.ts';

const META = { name: 'a', uid: 'u1', resourceVersion: '1', generation: 2 };
const IP = '10.0.0.7';

const condition = (type: string, status: string, reason?: string) => ({ type, status, reason });

function batch(status: object, spec = {}, endpoints = `["${IP}"]`) {
  const annotations = { 'sandbox.opensandbox.io/endpoints': endpoints };
  const seen = workloadStatus('batchsandbox', { metadata: { ...META, annotations }, spec, status });
  return [seen.state, seen.location?.address];
}

function agent(spec: object, conditions: object[], status: object = { podIPs: [IP] }) {
  const object = { metadata: META, spec, status: { ...status, conditions } };
  const seen = workloadStatus('agent-sandbox', object);
  return [seen.state, seen.location?.address];
}

t.test('a BatchSandbox takes traffic while it has a ready pod with an address', async (t) => {
  t.strictSame(batch({ ready: 1 }), ['Running', IP]);
  t.strictSame(batch({ ready: 0 }), ['Pending', undefined]);
  t.strictSame(batch({ phase: 'Succeed', ready: 1 }), ['Running', IP]);
  t.strictSame(batch({ phase: 'Failed', ready: 1 }), ['Failed', IP], 'the pod has recovered');
  t.strictSame(batch({ phase: 'Resuming', ready: 1 }), ['Resuming', IP], 'a replayed resume');
  t.strictSame(batch({ ready: 1 }, {}, '["fd00::1"]'), ['Running', 'fd00::1']);
  for (const endpoints of ['', '[""]', '[]', '{}', '[7]', '["a\\r\\nX: 1"]', '["a/b"]']) {
    t.strictSame(batch({ ready: 1 }, {}, endpoints), ['Pending', undefined], endpoints);
  }
});

t.test('a pause or resume shows before the controller has answered it', async (t) => {
  t.strictSame(batch({ phase: 'Succeed', ready: 1 }, { pause: true }), ['Pausing', undefined]);
  t.strictSame(batch({ phase: 'Paused' }, { pause: false }), ['Resuming', undefined]);
  t.strictSame(batch({ phase: 'Paused' }), ['Paused', undefined]);
});

t.test('a failed pause leaves the sandbox running, until it is asked for again', async (t) => {
  const failed = { phase: 'Succeed', ready: 1, conditions: [condition('PauseFailed', 'True')] };
  t.strictSame(batch({ ...failed, pauseObservedGeneration: 2 }, { pause: true }), ['Running', IP]);
  t.equal(batch({ ...failed, pauseObservedGeneration: 1 }, { pause: true })[0], 'Pausing');
});

t.test('a Sandbox is reached at its pod, or else at its Service', async (t) => {
  const ready = [condition('Ready', 'True')];
  const serviceFQDN = 'a.ns.svc.cluster.local';
  t.strictSame(agent({}, ready, { podIPs: [IP], serviceFQDN }), ['Running', IP]);
  t.strictSame(agent({}, ready, { serviceFQDN }), ['Running', serviceFQDN]);
  t.strictSame(agent({}, [condition('Ready', 'False')]), ['Pending', undefined]);
});

t.test('the desired mode and Ready outrank a lingering Suspended', async (t) => {
  const [ready, suspended] = [condition('Ready', 'True'), condition('Suspended', 'True')];
  const down = condition('Ready', 'False', 'SandboxSuspended');
  const terminating = condition('Suspended', 'False', 'PodTerminating');
  t.strictSame(agent({ operatingMode: 'Running' }, [ready, suspended]), ['Running', IP]);
  t.strictSame(agent({ operatingMode: 'Suspended' }, [ready, suspended]), ['Pausing', undefined]);
  t.equal(agent({ operatingMode: 'Suspended' }, [down, terminating], {})[0], 'Pausing');
  t.equal(agent({ operatingMode: 'Suspended' }, [down, suspended], {})[0], 'Paused');
  t.equal(agent({ operatingMode: 'Running' }, [down, suspended], {})[0], 'Resuming');
  t.equal(agent({ replicas: 0 }, [down], {})[0], 'Paused', 'v1alpha1');
});

t.test('an expired, finished or deleted Sandbox has ended', async (t) => {
  const notReady = (reason: string) => [condition('Ready', 'False', reason)];
  t.equal(agent({ operatingMode: 'Suspended' }, notReady('SandboxExpired'))[0], 'Terminated');
  t.equal(agent({}, notReady('PodSucceeded'))[0], 'Terminated');
  t.equal(agent({}, [condition('Finished', 'True', 'PodFailed')])[0], 'Failed');
  const metadata = { ...META, deletionTimestamp: '2026-01-01T00:00:00Z' };
  t.strictSame(workloadStatus('agent-sandbox', { metadata }), { state: 'Stopping' });
});

t.test('the instance changes with the object or its start, and not with a renewal', async (t) => {
  const instance = (metadata: object, lastTransitionTime: string) => {
    const conditions = [{ type: 'Ready', status: 'True', lastTransitionTime }];
    const object = { metadata: { ...META, ...metadata }, status: { podIPs: [IP], conditions } };
    return workloadStatus('agent-sandbox', object).location!.instance;
  };
  t.equal(instance({ generation: 9, resourceVersion: '9' }, 't1'), instance({}, 't1'));
  t.not(instance({ uid: 'u2' }, 't1'), instance({}, 't1'));
  t.not(instance({}, 't2'), instance({}, 't1'));
});
