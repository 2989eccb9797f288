import type { Intent } from '../../shared/intent.ts';
import { undoesSuspension } from '../lifecycle/next-transition.ts';
import type { Sandbox } from '../lifecycle/sandbox.ts';
import { statusOf } from '../lifecycle/status.ts';

export type SkipReason =
  'not-opted-in' | 'not-running' | 'no-expiry' | 'cooldown' | 'would-not-extend';

export type Renewal = { renew: true; expiresAt: number } | { renew: false; reason: SkipReason };

/** Every intent ends in exactly one of these. */
export const GATE_OUTCOMES = [
  'renewed',
  'malformed',
  'stale',
  'unknown-sandbox',
  'not-opted-in',
  'not-running',
  'no-expiry',
  'cooldown',
  'would-not-extend',
  'in-flight',
  'error',
] as const;

export type GateOutcome = (typeof GATE_OUTCOMES)[number];

export function decideRenewal(sandbox: Sandbox, now: number, cooldownMs: number): Renewal {
  const { extendMs, expiresAt: current, renewedAt = -Infinity } = sandbox;
  if (extendMs === undefined) return skip('not-opted-in');
  if (statusOf(sandbox).state !== 'Running') return skip('not-running');
  if (current === null) return skip('no-expiry');
  // Either way, so that a clock that was set back does not stretch the cooldown.
  if (Math.abs(now - renewedAt) < cooldownMs) return skip('cooldown');
  const expiresAt = now + extendMs;
  return expiresAt > current ? { renew: true, expiresAt } : skip('would-not-extend');
}

function skip(reason: SkipReason): Renewal {
  return { renew: false, reason };
}

export function shouldWake(sandbox: Sandbox, intent: Intent, now: number): boolean {
  const { hold, idlePolicy: policy, ending } = sandbox;
  if (hold?.by !== 'idle' || hold.resume !== undefined || ending !== undefined) return false;
  if (policy?.wakeOnAccess !== true) return false;
  return intent.wake === true || undoesSuspension(sandbox, intent.observedAt, now);
}
