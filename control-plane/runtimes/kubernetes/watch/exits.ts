import type { Cluster } from '../cluster.ts';
import { unless } from '../errors.ts';
import { EXIT_ANNOTATION } from '../keys.ts';
import { findPod } from '../pods.ts';
import { describeContainer, finalExit } from '../start-failure.ts';
import type { Workload } from '../store/record.ts';
import { WorkQueue } from './work-queue.ts';
import type { Workloads } from './workloads.ts';

/**
 * A BatchSandbox whose entrypoint has ended stays `Pending`, or `Resuming`, for good. Only its pod
 * knows better, so this looks at the pod and notes the exit on the object, for every replica.
 */
export function noteExits(cluster: Cluster, workloads: Workloads): WorkQueue {
  const queue = new WorkQueue('note the exit of a sandbox', cluster.log, async (name) => {
    const workload = workloads.peek(name);
    if (workload === undefined || !mayHaveExited(workload)) return true;
    const exit = finalExit(await unless(findPod(cluster, workload), 'NotPermitted', 'NotServed'));
    // A pod that was ready changes the object when it exits. One that is resuming may never be.
    if (exit === undefined) return workload.record?.observed.state !== 'Resuming';
    const note = {
      // Ties the note to this spell of waiting: a pod that replaces this one begins another.
      since: workload.record?.observed.since,
      code: exit.state?.terminated?.exitCode,
      message: describeContainer(exit),
    };
    const annotations = { [EXIT_ANNOTATION]: JSON.stringify(note) };
    return (await workloads.patch(workload, { metadata: { annotations } })) !== undefined;
  });
  workloads.cache.subscribe((next) => {
    if (next !== undefined && mayHaveExited(next)) queue.add(next.name);
  });
  return queue;
}

/** A create that is under way looks at the pod itself. */
function mayHaveExited({ record }: Workload): boolean {
  if (record === undefined || record.operation !== undefined) return false;
  const { reason, location } = record.observed;
  return (reason === 'CREATING' || reason === 'RESUMING') && location === undefined;
}
