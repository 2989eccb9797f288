import {
  parseIdlePausePolicy,
  parseIdlePolicy,
  PolicyError,
  type IdlePolicy,
} from '../idle-policy.ts';
import { parseJsonObject } from '../json.ts';
import {
  EXTEND_SECONDS_ANNOTATION,
  HOLD_ANNOTATION,
  IDLE_POLICY_ANNOTATION,
  LIFECYCLE_ANNOTATION,
  SECURE_ACCESS_ANNOTATION,
} from './keys.ts';
import type { ObjectMeta, Workload } from './objects.ts';

/** The control plane's decision to keep a sandbox stopped. */
export interface StoredHold {
  readonly by: 'user' | 'idle';
  readonly since?: number;
  readonly resume?: 'asked' | 'started';
}

/**
 * The first that the object has of our annotation, `spec.lifecycle` and OpenSandbox 1.2's
 * annotation. An invalid one is returned as its error and never enforced, nor is a later one.
 */
export function idlePolicyOf(
  object: Workload,
  minTtlSeconds: number,
): IdlePolicy | PolicyError | undefined {
  const { [LIFECYCLE_ANNOTATION]: ours, [IDLE_POLICY_ANNOTATION]: theirs } =
    object.metadata.annotations ?? {};
  const inSpec = object.spec?.lifecycle;
  try {
    if (ours) return parseIdlePolicy(parseJsonObject(ours), LIFECYCLE_ANNOTATION, minTtlSeconds);
    if (inSpec !== undefined) return parseIdlePolicy(inSpec, 'spec.lifecycle', minTtlSeconds);
    if (!theirs) return undefined;
    return parseIdlePausePolicy(parseJsonObject(theirs), IDLE_POLICY_ANNOTATION, minTtlSeconds);
  } catch (error) {
    if (error instanceof PolicyError) return error;
    throw error;
  }
}

export function holdOf({ annotations }: ObjectMeta): StoredHold | undefined {
  const text = annotations?.[HOLD_ANNOTATION];
  const { by, since, resume } = (text && parseJsonObject(text)) || {};
  if (by !== 'user' && by !== 'idle') return undefined;
  return {
    by,
    ...(typeof since === 'number' && { since }),
    ...((resume === 'asked' || resume === 'started') && { resume }),
  };
}

/** Present when the sandbox opted in to renewal on access. */
export function extendSecondsOf({ annotations }: ObjectMeta): number | undefined {
  const text = annotations?.[EXTEND_SECONDS_ANNOTATION]?.trim() ?? '';
  return /^[1-9]\d{0,8}$/.test(text) ? Number(text) : undefined;
}

export function secureAccessTokenOf({ annotations }: ObjectMeta): string | undefined {
  return annotations?.[SECURE_ACCESS_ANNOTATION]?.trim() || undefined;
}
