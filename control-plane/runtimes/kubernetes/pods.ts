import type { CoreV1Event, V1Pod } from '@kubernetes/client-node';
import { EVENTS, PODS } from '../../../shared/kubernetes/resources.ts';
import type { Cluster } from './cluster.ts';
import type { Workload } from './store/record.ts';

/** The pod that runs the sandbox, or else one that is on its way out. */
export async function findPod(
  { client, namespace }: Cluster,
  { pod: selection }: Workload,
): Promise<V1Pod | undefined> {
  const pods = selection ? await client.list<V1Pod>(PODS, { namespace, ...selection }) : [];
  return pods.find(({ metadata }) => metadata?.deletionTimestamp === undefined) ?? pods[0];
}

export async function findEvents(
  { client, namespace }: Cluster,
  name: string,
): Promise<CoreV1Event[]> {
  const fieldSelector = `involvedObject.name=${name}`;
  const events = await client.list<CoreV1Event>(EVENTS, { namespace, fieldSelector });
  // The BatchSandbox controller quotes the whole pod that it could not make, environment and all.
  return events.map((event) => ({ ...event, message: event.message?.replace(/, pod: \{.*/s, '') }));
}
