import type { HistoryEvent } from '../store/history.ts';
import type { EndReason, Sandbox, Status } from './sandbox.ts';

const END_REASONS: Record<EndReason, string> = {
  deleted: 'DELETING',
  expired: 'SANDBOX_EXPIRED',
  idle: 'IDLE_EXPIRED',
  retention: 'RETENTION_EXPIRED',
  vanished: 'DELETING',
  interrupted: 'CREATE_INTERRUPTED',
};

/** What the runtime last showed, corrected by what has been decided since. */
export function statusOf({ ending, failure, hold, operation, observed }: Sandbox): Status {
  const { state, reason, message, since } = observed;
  if (ending !== undefined) return { state: 'Stopping', reason: END_REASONS[ending], since };
  if (failure !== undefined) {
    return { state: 'Failed', reason: failure.code, message: failure.message, since: failure.at };
  }
  if (hold === undefined) return { state, reason, message, since };

  const stopping = state === 'Pausing' || (state === 'Running' && operation?.kind === 'stop');
  if (!stopping && state !== 'Paused') return { state, reason, message, since };
  if (hold.resume !== undefined) return { state: 'Resuming', reason: 'RESUMING', since };
  if (stopping) {
    return { state: 'Pausing', reason: hold.by === 'idle' ? 'IDLE_SUSPENDING' : 'PAUSING', since };
  }
  if (hold.by === 'user') return { state, reason, message, since };
  return {
    state,
    reason: 'IDLE_SUSPENDED',
    message: 'Suspended because nobody used it.',
    since: hold.since ?? since,
  };
}

/** It has ended by itself, well or badly. */
export function hasExited({ state }: Status): boolean {
  return state === 'Terminated' || state === 'Failed';
}

/** What the history says of a sandbox that is first seen in this status, if it has exited. */
export function exitEvent(status: Status): Omit<HistoryEvent, 'at'> | undefined {
  if (!hasExited(status)) return undefined;
  return { type: 'exited', cause: status.reason, message: status.message };
}
