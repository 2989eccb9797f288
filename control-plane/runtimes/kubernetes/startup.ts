import { within } from '../../../shared/within.ts';
import type { Observation } from '../../lifecycle/sandbox.ts';
import type { Cluster } from './cluster.ts';
import { kubernetesError } from './errors.ts';
import { findEvents, findPod } from './pods.ts';
import { holdUp, startFailure, type Evidence } from './start-failure.ts';
import type { Workload } from './store/record.ts';
import type { Workloads } from './watch/workloads.ts';

/**
 * Waits for a new object to run. The watch tells of success at once. Each poll also looks at the
 * object itself, in case the watch is silent, and at the pod, whose troubles the object may not show.
 */
export async function awaitStart(
  cluster: Cluster,
  workloads: Workloads,
  created: Workload,
  signal: AbortSignal,
): Promise<Observation> {
  const { settings } = cluster;
  const began = performance.now();
  const pollMs = settings.sandbox_create_poll_interval_seconds * 1000;
  let pollAt = began + pollMs;
  let latest: Workload | undefined = workloads.peek(created.name) ?? created;
  let notice = (): void => {};
  const onAbort = (): void => notice();
  const unfollow = workloads.follow(created.name, (next) => {
    latest = next;
    notice();
  });
  signal.addEventListener('abort', onAbort);

  try {
    for (;;) {
      const noticed = new Promise<void>((resolve) => (notice = resolve));
      const polling = performance.now() >= pollAt;
      if (polling) pollAt = performance.now() + pollMs;
      // A cluster that is away for a moment is no reason to give the sandbox up.
      const workload = polling ? await workloads.read(created.name).catch(() => latest) : latest;
      signal.throwIfAborted();
      if (workload?.record === undefined) {
        const message = `Sandbox ${created.id} was deleted from the cluster before it started`;
        throw kubernetesError('KUBERNETES::POD_FAILED', message);
      }
      const { record, conditions, awaitsPool } = workload;
      if (record.observed.state === 'Running') return record.observed;

      if (polling || startFailure({ record, conditions }) !== undefined) {
        const evidence = { record, conditions, ...(await lookCloser(cluster, workload)) };
        const seconds = (performance.now() - began) / 1000;
        const failure = startFailure(evidence) ?? overdue(settings, evidence, awaitsPool, seconds);
        if (failure !== undefined) throw failure;
      }
      await within(pollAt - performance.now(), noticed);
    }
  } finally {
    unfollow();
    signal.removeEventListener('abort', onAbort);
  }
}

/** These only explain, so the create goes on without them if they cannot be read. */
async function lookCloser(cluster: Cluster, workload: Workload): Promise<Partial<Evidence>> {
  const pod = await findPod(cluster, workload).catch(() => undefined);
  if (pod !== undefined) return { pod };
  const events = await findEvents(cluster, workload.name).catch(() => []);
  // An earlier object may have had the name.
  return {
    events: events.filter((it) => (it.involvedObject?.uid ?? workload.uid) === workload.uid),
  };
}

function overdue(
  settings: Cluster['settings'],
  evidence: Evidence,
  awaitsPool: boolean,
  seconds: number,
): Error | undefined {
  const { id, poolRef } = evidence.record;
  const timeout = settings.sandbox_create_timeout_seconds;
  const poolTimeout = Math.min(timeout, settings.pool_acquisition_timeout_seconds);
  if (awaitsPool && seconds >= poolTimeout) {
    const message = `Pool ${poolRef} had no free pod within ${poolTimeout} s`;
    return kubernetesError('KUBERNETES::POOL_CAPACITY_EXHAUSTED', message, { 'Retry-After': '5' });
  }
  if (seconds < timeout) return undefined;
  const message = `Sandbox ${id} was not ready within ${timeout} s: ${holdUp(evidence)}`;
  return kubernetesError('KUBERNETES::POD_READY_TIMEOUT', message);
}
