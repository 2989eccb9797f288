import { ENDPOINTS_ANNOTATION } from './keys.ts';
import { conditionOf, type AgentSandbox, type BatchSandbox, type Workload } from './objects.ts';
import type { WorkloadProvider } from './resources.ts';

/** The lifecycle API's states, as far as the object alone tells them. */
export type WorkloadState =
  'Pending' | 'Running' | 'Pausing' | 'Paused' | 'Resuming' | 'Stopping' | 'Terminated' | 'Failed';

export interface WorkloadStatus {
  readonly state: WorkloadState;
  /** Present while a ready pod takes traffic, which it may do in `Failed` and `Resuming` too. */
  readonly location?: { readonly address: string; readonly instance: string };
}

interface Reading {
  readonly state: WorkloadState;
  /** Of a ready pod. */
  readonly address: string | undefined;
}

const TAKES_NO_TRAFFIC: readonly WorkloadState[] = ['Pausing', 'Paused', 'Terminated'];

export function workloadStatus(provider: WorkloadProvider, object: Workload): WorkloadStatus {
  if (object.metadata.deletionTimestamp !== undefined) return { state: 'Stopping' };
  const { state, address } = provider === 'batchsandbox' ? readBatch(object) : readAgent(object);
  if (address === undefined || TAKES_NO_TRAFFIC.includes(state)) return { state };
  // Not the generation: a renewal moves that, and would cost the sandbox its open connections.
  const readySince = conditionOf(object, 'Ready')?.lastTransitionTime ?? '';
  const instance = `${object.metadata.uid}/${address}/${readySince}`;
  return { state, location: { address, instance } };
}

/** A BatchSandbox's first pod address, ready or not. */
export function batchAddress({ metadata }: BatchSandbox): string | undefined {
  try {
    const endpoints: unknown = JSON.parse(metadata.annotations?.[ENDPOINTS_ANNOTATION] ?? '[]');
    return Array.isArray(endpoints) ? hostOf(endpoints[0]) : undefined;
  } catch {
    return undefined;
  }
}

function readBatch(object: BatchSandbox): Reading {
  const address = (object.status?.ready ?? 0) >= 1 ? batchAddress(object) : undefined;
  return { state: batchState(object, address !== undefined), address };
}

/** The phase follows `spec.pause` only once the controller has seen it. */
function batchState(object: BatchSandbox, ready: boolean): WorkloadState {
  const phase = object.status?.phase;
  const pause = object.spec?.pause;
  switch (phase) {
    case 'Pending':
    case 'Pausing':
    case 'Resuming':
    case 'Failed':
      return phase;
    case 'Paused':
      return pause === false && !refused(object, 'ResumeFailed') ? 'Resuming' : 'Paused';
    case 'Succeed':
      return pause === true && !refused(object, 'PauseFailed') ? 'Pausing' : 'Running';
    default:
      return ready ? 'Running' : 'Pending';
  }
}

/** A failure outlives its attempt, so it counts only if the controller has seen the latest spec. */
function refused(object: BatchSandbox, failure: string): boolean {
  const seen = object.status?.pauseObservedGeneration ?? Infinity;
  return (
    conditionOf(object, failure)?.status === 'True' && seen >= (object.metadata.generation ?? 0)
  );
}

function readAgent(object: AgentSandbox): Reading {
  const { podIPs, serviceFQDN } = object.status ?? {};
  const state = agentState(object);
  const address = state === 'Running' ? (hostOf(podIPs?.[0]) ?? hostOf(serviceFQDN)) : undefined;
  return { state, address };
}

/** `Suspended=True` can linger after a resume, so the desired mode and `Ready` come first. */
function agentState(object: AgentSandbox): WorkloadState {
  const ready = conditionOf(object, 'Ready');
  const suspended = conditionOf(object, 'Suspended');
  if (ready?.reason === 'SandboxExpired') return 'Terminated';

  if (object.spec?.operatingMode === 'Suspended' || object.spec?.replicas === 0) {
    const podGone = suspended ? suspended.status === 'True' : !object.status?.podIPs?.length;
    return podGone && ready?.status !== 'True' ? 'Paused' : 'Pausing';
  }
  if (ready?.status === 'True') return 'Running';

  const finished = conditionOf(object, 'Finished');
  const reason = finished?.status === 'True' ? finished.reason : ready?.reason;
  if (reason === 'PodSucceeded') return 'Terminated';
  if (reason === 'PodFailed') return 'Failed';
  return reason === 'SandboxSuspended' || suspended?.status === 'True' ? 'Resuming' : 'Pending';
}

/** Anyone who may edit the object can write here, and the value ends up in a `Host` header. */
function hostOf(value: unknown): string | undefined {
  return typeof value === 'string' && /^[\w.:-]{1,253}$/.test(value) ? value : undefined;
}
