import type { HistoryEvent } from '../store/history.ts';
import { idleTransition, undoesSuspension, type Transition } from './next-transition.ts';
import type { EndReason, Operation, Sandbox } from './sandbox.ts';
import { hasExited } from './status.ts';

/** What the state machine needs to know beyond the sandbox itself. */
export interface Circumstances {
  readonly now: number;
  /** A claim by this replica, good from now. */
  claim(kind: Operation['kind']): Operation;
  holderOf(operation: Operation): 'self' | 'other' | 'nobody';
  /** For how long activity has been arriving without a break. */
  readonly watchedMs: number;
  /** Whether traffic is reported to this control plane at all. */
  readonly seesTraffic: boolean;
  /** How long ago the wall clock jumped ahead. */
  readonly sinceClockStepMs: number;
  readonly failureTtlMs: number;
}

export type Step =
  | { readonly kind: 'wait'; readonly until: number }
  | { readonly kind: 'perform'; readonly operation: Operation }
  | Change;

/** Stored only if the record is still the one it was decided on, so every race has one winner. */
export interface Change {
  readonly kind: 'change';
  readonly next: Sandbox;
  readonly event?: Omit<HistoryEvent, 'at'>;
  /** Traffic still on its way could make the sandbox `active`, or renew or wake it (`wanted`). */
  readonly unless?: 'active' | 'wanted';
}

export const NEVER: Step = { kind: 'wait', until: Infinity };

/** How often to look again at something that gives no notice when it changes. */
const POLL_MS = 500;

/** After an outage, gateways need a moment to report what they held back. */
const MAX_GRACE_MS = 60_000;

/** Two default intervals: time for any sandbox in use to be renewed by the new clock. */
const MAX_CLOCK_STEP_GRACE_MS = 120_000;

/** The whole state machine: the one thing to do next for a sandbox. */
export function nextStep(sandbox: Sandbox, at: Circumstances): Step {
  const { operation, ending, failure } = sandbox;
  const expiry = ending === undefined && failure === undefined ? expire(sandbox, at) : NEVER;
  if (expiry.kind !== 'wait') return expiry;

  let step: Step;
  if (operation !== undefined) step = follow(sandbox, operation, at);
  else if (ending !== undefined) step = change({ ...sandbox, operation: at.claim('remove') });
  else if (failure !== undefined) step = forget(sandbox, failure.at + at.failureTtlMs, at);
  else step = settleHold(sandbox, at) ?? enforceIdlePolicy(sandbox, at);
  return step.kind === 'wait' && expiry.until < step.until ? expiry : step;
}

/** Marks a sandbox for removal. An operation under way is left to finish first. */
export function end(sandbox: Sandbox, reason: EndReason, at: Circumstances): Sandbox {
  return { ...sandbox, ending: reason, operation: sandbox.operation ?? at.claim('remove') };
}

/** From the moment that this is stored, retention no longer applies. */
export function askToResume(sandbox: Sandbox): Sandbox {
  const { hold = { by: 'user', since: sandbox.observed.since } } = sandbox;
  return hold.resume === undefined ? { ...sandbox, hold: { ...hold, resume: 'asked' } } : sandbox;
}

function wait(until: number): Step {
  return { kind: 'wait', until };
}

function change(next: Sandbox, event?: Change['event'], unless?: Change['unless']): Change {
  return { kind: 'change', next, event, unless };
}

function expire(sandbox: Sandbox, at: Circumstances): Step {
  const { expiresAt, extendMs } = sandbox;
  if (expiresAt === null || sandbox.retainOnExpiry === true) return NEVER;
  if (at.now < expiresAt) return wait(expiresAt);
  if (at.sinceClockStepMs < Math.min(extendMs ?? 0, MAX_CLOCK_STEP_GRACE_MS)) {
    return wait(at.now + POLL_MS);
  }
  const event = { type: 'expired', expiresAt } as const;
  return change(end(sandbox, 'expired', at), event, extendMs === undefined ? undefined : 'wanted');
}

function follow(sandbox: Sandbox, operation: Operation, at: Circumstances): Step {
  switch (at.holderOf(operation)) {
    case 'self':
      return { kind: 'perform', operation };
    case 'other':
      return wait(at.now + POLL_MS);
    case 'nobody':
      return change({ ...sandbox, operation: { ...operation, ...at.claim(operation.kind) } });
  }
}

function forget(sandbox: Sandbox, deadline: number, at: Circumstances): Step {
  return at.now < deadline ? wait(deadline) : change(end(sandbox, 'expired', at));
}

/** Brings the hold into line with what the runtime shows, whoever stopped or started the sandbox. */
function settleHold(sandbox: Sandbox, at: Circumstances): Step | undefined {
  const { hold, observed } = sandbox;
  if (hold === undefined) {
    if (observed.state !== 'Paused' || sandbox.idlePolicy === undefined) return undefined;
    return change({ ...sandbox, hold: { by: 'user', since: at.now } }, { type: 'paused' });
  }
  const { by, since, resume } = hold;

  if (observed.state === 'Running') {
    // The fresh active TTL also keeps a stop that failed from being tried again at once.
    const next = { ...sandbox, hold: undefined, activeSince: at.now };
    if (since === undefined && resume === undefined) return change(next);
    return change(next, { type: by === 'idle' ? 'woken' : 'resumed' });
  }
  if (hasExited(observed)) {
    if (resume === undefined) return undefined;
    return change({ ...sandbox, hold: { by, since: at.now }, activeSince: at.now });
  }
  if (observed.state !== 'Paused') return undefined;

  if (since === undefined) {
    const event = { type: by === 'idle' ? 'suspended' : 'paused' } as const;
    const stopped = { ...sandbox, hold: { ...hold, since: at.now } };
    // Activity in a Lease is apart from the record, so it cannot make the decision to suspend fail.
    const raced = by === 'idle' && undoesSuspension(sandbox, sandbox.activity?.at ?? 0, at.now);
    return change(raced ? askToResume(stopped) : stopped, event);
  }
  if (resume === 'asked') {
    const operation = at.claim('start');
    return change({ ...sandbox, hold: { by, since, resume: 'started' }, operation });
  }
  // A resume that failed still shows that somebody wants the sandbox, so retention starts over.
  return resume === 'started' ? change({ ...sandbox, hold: { by, since: at.now } }) : undefined;
}

function enforceIdlePolicy(sandbox: Sandbox, at: Circumstances): Step {
  const transition = idleTransition(sandbox);
  if (transition === undefined) return NEVER;
  if (at.now < transition.at) return wait(transition.at);
  if (transition.cause === 'retention') return remove(sandbox, transition, at, 'wanted');

  // Silence means idleness only if activity would have been heard.
  const { activeTTLSeconds = 0, renewOnActivity } = sandbox.idlePolicy ?? {};
  if (renewOnActivity === true && !at.seesTraffic) return NEVER;
  if (at.watchedMs < Math.min(activeTTLSeconds * 1000, MAX_GRACE_MS)) return wait(at.now + POLL_MS);

  if (transition.action === 'delete') return remove(sandbox, transition, at, 'active');
  const next: Sandbox = { ...sandbox, hold: { by: 'idle' }, operation: at.claim('stop') };
  return change(next, undefined, 'active');
}

function remove(
  sandbox: Sandbox,
  { cause }: Transition,
  at: Circumstances,
  unless: Change['unless'],
): Change {
  return change(end(sandbox, cause, at), { type: 'deleted', cause }, unless);
}
