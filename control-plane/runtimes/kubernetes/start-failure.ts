import type { CoreV1Event, V1ContainerStatus, V1Pod } from '@kubernetes/client-node';
import type { Condition } from '../../../shared/kubernetes/objects.ts';
import { invalidParameter, type ApiError } from '../../errors.ts';
import type { Sandbox } from '../../lifecycle/sandbox.ts';
import { kubernetesError, QUOTA_REFUSAL } from './errors.ts';
import { mainOf } from './manifest/pod.ts';

/** What is known of a sandbox that does not run yet. */
export interface Evidence {
  readonly record: Sandbox;
  readonly conditions: readonly Condition[];
  readonly pod?: V1Pod;
  /** The object's own, for a controller that could not make the pod. */
  readonly events?: readonly CoreV1Event[];
}

/** The kubelet would retry these for good. */
const HOPELESS_WAITS = [
  'ErrImagePull',
  'ImagePullBackOff',
  'ErrImageNeverPull',
  'InvalidImageName',
  'CrashLoopBackOff',
  'CreateContainerConfigError',
];

const NO_SUCH_NODE = /(didn't|did not) match .*node (affinity|selector)|kubernetes\.io\/(os|arch)/i;

/** A node of the right kind exists, and an autoscaler or a finished pod may yet make room on it. */
const NO_ROOM = /insufficient|too many pods/i;

/** Why the sandbox will never start, or `undefined` while it still may. */
export function startFailure(evidence: Evidence): ApiError | undefined {
  const { record, conditions, pod, events = [] } = evidence;
  const refusals = [
    ...conditions.map(({ message }) => message ?? ''),
    ...events.filter(({ reason }) => reason === 'FailedCreate').map(({ message }) => message ?? ''),
  ];
  const refusal = (pattern: RegExp): string | undefined => refusals.find((it) => pattern.test(it));
  const failed = (cause: string): ApiError =>
    kubernetesError('KUBERNETES::POD_FAILED', `Sandbox ${record.id} failed to start: ${cause}`);

  const quota = refusal(QUOTA_REFUSAL);
  if (quota) return kubernetesError('KUBERNETES::QUOTA_EXCEEDED', quota);
  const invalid = refusal(/ is invalid: /);
  if (invalid) return invalidParameter(`Kubernetes refused the pod: ${invalid}`);
  const denied = refusal(/ is forbidden: |denied the request/);
  if (denied) return failed(denied);

  const unplaced = schedulerVerdict(evidence);
  if (record.platform && unplaced && NO_SUCH_NODE.test(unplaced) && !NO_ROOM.test(unplaced)) {
    const { os, arch } = record.platform;
    return invalidParameter(`platform ${os}/${arch} matches no node of the cluster: ${unplaced}`);
  }

  const stuck = containersOf(pod).find(({ state }) =>
    HOPELESS_WAITS.includes(state?.waiting?.reason ?? ''),
  );
  const culprit = stuck ?? finalExit(pod);
  if (culprit !== undefined) return failed(describeContainer(culprit));
  const { state, reason, message } = record.observed;
  const ended = state === 'Failed' || state === 'Terminated' || pod?.status?.phase === 'Failed';
  return ended ? failed(sentence(reason, pod?.status?.message ?? message)) : undefined;
}

/** The container whose exit is the end of the sandbox, even if a sidecar keeps the pod running. */
export function finalExit(pod: V1Pod | undefined): V1ContainerStatus | undefined {
  const finished = pod?.status?.phase === 'Succeeded' || pod?.status?.phase === 'Failed';
  // A pod that is being deleted will be replaced.
  if (pod === undefined || pod.metadata?.deletionTimestamp !== undefined) return undefined;
  if (!finished && pod.spec?.restartPolicy !== 'Never') return undefined;
  const main = mainOf(pod.spec?.containers ?? []);
  return (
    pod.status?.initContainerStatuses?.find(({ state }) => state?.terminated?.exitCode) ??
    pod.status?.containerStatuses?.find(
      ({ name, state }) => name === main?.name && state?.terminated,
    )
  );
}

/** What the sandbox is waiting for, as far as anything says. */
export function holdUp(evidence: Evidence): string {
  const { reason, message } = evidence.record.observed;
  const unready = containersOf(evidence.pod).find(({ ready }) => !ready);
  return (
    schedulerVerdict(evidence) ?? (unready ? describeContainer(unready) : sentence(reason, message))
  );
}

export function describeContainer({ name, state, ready }: V1ContainerStatus): string {
  const { waiting, terminated } = state ?? {};
  if (waiting) return `container ${name} is waiting: ${sentence(waiting.reason, waiting.message)}`;
  if (terminated === undefined) return `container ${name} is running, ${ready ? '' : 'not '}ready`;
  const { exitCode, reason, message } = terminated;
  return sentence(`container ${name} exited with ${exitCode}`, reason, message);
}

export function containersOf(pod: V1Pod | undefined): V1ContainerStatus[] {
  return [...(pod?.status?.initContainerStatuses ?? []), ...(pod?.status?.containerStatuses ?? [])];
}

function schedulerVerdict({ conditions, pod }: Evidence): string | undefined {
  return [...(pod?.status?.conditions ?? []), ...conditions].find(
    ({ status, reason }) => status === 'False' && reason === 'Unschedulable',
  )?.message;
}

function sentence(...parts: (string | undefined)[]): string {
  return parts.filter(Boolean).join(': ');
}
