import type { Sandbox } from './sandbox.ts';
import { hasExited } from './status.ts';

export interface Transition {
  readonly action: 'suspend' | 'delete' | 'expire';
  readonly at: number;
  readonly cause: 'expired' | 'idle' | 'retention';
}

/** What will happen next if nobody uses, renews or resumes the sandbox. */
export function nextTransition(sandbox: Sandbox): Transition | undefined {
  if (sandbox.ending !== undefined || sandbox.failure !== undefined) return undefined;
  const idle = idleTransition(sandbox);
  const over = sandbox.retainOnExpiry === true && sandbox.observed.state === 'Terminated';
  const expiresAt = over ? null : sandbox.expiresAt;
  if (expiresAt === null || (idle !== undefined && idle.at < expiresAt)) return idle;
  return { action: 'expire', at: expiresAt, cause: 'expired' };
}

/** The deadline that the idle policy sets, whatever the sandbox's expiry. */
export function idleTransition(sandbox: Sandbox): Transition | undefined {
  const { idlePolicy: policy, hold, observed } = sandbox;
  if (policy === undefined || hold?.resume !== undefined) return undefined;

  const activeMs =
    policy.activeTTLSeconds === undefined ? undefined : policy.activeTTLSeconds * 1000;
  const idleAt = activeMs === undefined ? undefined : lastUse(sandbox) + activeMs;
  const retainFrom = (since: number | undefined): Transition | undefined =>
    since === undefined || policy.retainedTTLSeconds === undefined
      ? undefined
      : { action: 'delete', at: since + policy.retainedTTLSeconds * 1000, cause: 'retention' };

  const exited = hasExited(observed);
  if (hold !== undefined && observed.state === 'Paused') return retainFrom(hold.since);
  if (idleAt === undefined || (!exited && (hold !== undefined || observed.state !== 'Running'))) {
    return undefined;
  }
  if (policy.activeExpirationPolicy === 'Delete') {
    return { action: 'delete', at: idleAt, cause: 'idle' };
  }
  // One that ended by itself has nothing left to suspend, but may still be abandoned.
  if (exited) return retainFrom(Math.max(idleAt, observed.since));
  return { action: 'suspend', at: idleAt, cause: 'idle' };
}

/** Whether a use would have prevented the suspension, had its report come sooner, and may undo it. */
export function undoesSuspension(
  { idlePolicy: policy }: Sandbox,
  usedAt: number,
  now: number,
): boolean {
  if (policy?.wakeOnAccess !== true || !policy.renewOnActivity) return false;
  return now - usedAt < (policy.activeTTLSeconds ?? 0) * 1000;
}

function lastUse({ activeSince, activity, idlePolicy }: Sandbox): number {
  const counts = idlePolicy?.renewOnActivity === true || activity?.source === 'probe';
  return counts ? Math.max(activeSince, activity?.at ?? 0) : activeSince;
}
