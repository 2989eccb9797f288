import { parseJsonObject } from '../../../../shared/json.ts';
import {
  conditionOf,
  type AgentSandbox,
  type BatchSandbox,
  type Workload,
} from '../../../../shared/kubernetes/objects.ts';
import type { WorkloadProvider } from '../../../../shared/kubernetes/resources.ts';
import { batchAddress, workloadStatus } from '../../../../shared/kubernetes/workload-state.ts';
import { parseTimestamp } from '../../../../shared/timestamp.ts';
import type { Hold, Observation, SandboxState, Status } from '../../../lifecycle/sandbox.ts';
import { EXIT_ANNOTATION } from '../keys.ts';

type Explanation = Pick<Status, 'reason' | 'message'>;

/** Of a BatchSandbox, the most telling first. */
const FAILURE_CONDITIONS = ['PodFailed', 'ResumeFailed', 'PauseFailed'];

export function observe(
  provider: WorkloadProvider,
  object: Workload,
  { createdAt, hold }: { createdAt: number; hold?: Hold },
): Observation {
  const { annotations, deletionTimestamp } = object.metadata;
  const times = (object.status?.conditions ?? []).map((it) => it.lastTransitionTime);
  const since = Math.max(
    createdAt,
    ...[...times, deletionTimestamp].map((time) => parseTimestamp(time ?? '') ?? 0),
  );
  const status = workloadStatus(provider, object);
  if (status.state === 'Stopping') return { ...status, reason: 'DELETING', since };

  const exit = parseJsonObject(annotations?.[EXIT_ANNOTATION] ?? '{}');
  if ((status.state === 'Pending' || status.state === 'Resuming') && exit?.since === since) {
    const state = exit.code === 0 ? 'Terminated' : 'Failed';
    return { state, reason: state.toUpperCase(), message: String(exit.message), since };
  }
  // Once its controller has noticed a resume, a Sandbox looks like a new one.
  const resuming = status.state === 'Pending' && (hold?.resume ?? hold?.since) !== undefined;
  const state = resuming ? 'Resuming' : status.state;
  const explain = provider === 'batchsandbox' ? explainBatch : explainAgent;
  return { ...status, state, ...explain(object, state), since };
}

function explainBatch(object: BatchSandbox, state: SandboxState): Explanation {
  const failure = FAILURE_CONDITIONS.map((type) => conditionOf(object, type)).find(
    (condition) => condition?.status === 'True',
  );
  // While the next attempt runs, the failure of the last one is no news.
  const message = state === 'Pausing' || state === 'Resuming' ? undefined : failure?.message;
  return { reason: batchReason(object, state), ...(message && { message }) };
}

function batchReason(object: BatchSandbox, state: SandboxState): string {
  if (object.status?.phase) return state === 'Pending' ? 'CREATING' : state.toUpperCase();
  if (state === 'Running') return 'POD_READY_WITH_IP';
  if (batchAddress(object) !== undefined) return 'IP_ASSIGNED';
  return object.status?.allocated ? 'POD_SCHEDULED' : 'BATCHSANDBOX_PENDING';
}

function explainAgent(object: AgentSandbox, state: SandboxState): Explanation {
  const ready = conditionOf(object, 'Ready');
  if (state === 'Pausing' || state === 'Paused') return { reason: state.toUpperCase() };
  if (ready === undefined) {
    return { reason: object.status?.podIPs?.length ? 'IP_ASSIGNED' : 'SANDBOX_PENDING' };
  }
  if (ready.reason === 'SandboxSuspended') return { reason: state.toUpperCase() };

  const finished = conditionOf(object, 'Finished');
  const scheduled = conditionOf(object, 'PodScheduled');
  const waiting = ready.reason === 'DependenciesNotReady';
  const { reason, message } =
    (waiting && finished?.status === 'True' && finished) ||
    (waiting && scheduled?.status === 'False' && scheduled) ||
    ready;
  return { ...(reason && { reason }), ...(message && { message }) };
}
