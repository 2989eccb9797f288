import { isDeepStrictEqual } from 'node:util';
import { Optional, Type, type Static } from '@sinclair/typebox';
import {
  parseIdlePausePolicy,
  parseIdlePolicy,
  PolicyError,
  type IdlePolicy,
} from '../../../shared/idle-policy.ts';
import { parseJsonObject } from '../../../shared/json.ts';
import type { Config } from '../../config/schema.ts';
import { invalidParameter, type ApiError } from '../../errors.ts';
import type { CreateRequest } from '../../lifecycle/create-request.ts';
import { closed } from '../fields.ts';
import { readInput } from '../input.ts';

const EXTEND_EXTENSION = 'access.renew.extend.seconds';
const MAX_EXTEND_SECONDS = 86_400;

// These give the types. The ranges are those of shared/idle-policy.ts, which annotations follow too.

const ActiveProbe = closed(
  { port: Type.Integer(), path: Type.String(), timeoutSeconds: Optional(Type.Integer()) },
  { description: 'Asked before a suspension. Only `200 {"active": true}` counts as activity.' },
);

export const POLICY_FIELDS = {
  activeTTLSeconds: Optional(Type.Integer({ description: 'How long it may go unused.' })),
  activeExpirationPolicy: Optional(
    Type.String({ description: '`Retain` (default), `Suspend` (the same) or `Delete`.' }),
  ),
  retainedTTLSeconds: Optional(
    Type.Integer({ description: 'How long it is kept once suspended. Absent: for good.' }),
  ),
  retainedExpirationPolicy: Optional(Type.String({ description: '`Delete`.' })),
  renewOnActivity: Optional(
    Type.Boolean({ description: 'Traffic restarts the active TTL. Default true.' }),
  ),
  wakeOnAccess: Optional(Type.Boolean({ description: 'Traffic ends a suspension. Default true.' })),
  activeProbe: Optional(ActiveProbe),
};

export const RenewalPolicy = closed(
  { extendSeconds: Type.Integer() },
  { description: 'Traffic moves the expiry to this long from now.' },
);

export const LifecycleBody = closed({
  ...POLICY_FIELDS,
  idlePolicy: Optional(
    closed(
      {
        idleTimeoutSeconds: Optional(Type.Integer()),
        onIdle: Optional(Type.String({ description: '`pause`.' })),
        wakeOnAccess: Optional(Type.Boolean()),
        activeProbe: Optional(ActiveProbe),
      },
      { description: "OpenSandbox 1.2's form of the fields above." },
    ),
  ),
  renewalPolicy: Optional(RenewalPolicy),
  preStart: Optional(Type.Unknown({ description: 'Not supported.' })),
  periodic: Optional(Type.Array(Type.Unknown(), { description: 'Not supported.' })),
});

type Lifecycle = Static<typeof LifecycleBody>;
type Policies = Pick<CreateRequest, 'idlePolicy' | 'extendMs'>;

/** A policy may come in the field or in an extension. Where both give it, they must agree. */
export function readPolicies(
  field: Lifecycle | undefined,
  extensions: Readonly<Record<string, string>>,
  config: Config,
): Policies {
  const sources = new Map<string, Policies>();
  if (field !== undefined) sources.set('lifecycle', readLifecycle(field, 'lifecycle', config));
  if (extensions.lifecycle !== undefined) {
    const where = 'extensions.lifecycle';
    const lifecycle = readInput(LifecycleBody, parseJsonObject(extensions.lifecycle), where);
    sources.set(where, readLifecycle(lifecycle, where, config));
  }
  const extend = extensions[EXTEND_EXTENSION]?.trim();
  if (extend !== undefined) {
    const where = `extensions["${EXTEND_EXTENSION}"]`;
    const seconds = /^\d+$/.test(extend) ? Number(extend) : NaN;
    sources.set(where, { extendMs: readExtension(seconds, where, config) });
  }
  return { idlePolicy: agreed(sources, 'idlePolicy'), extendMs: agreed(sources, 'extendMs') };
}

function agreed<Key extends keyof Policies>(
  sources: Map<string, Policies>,
  key: Key,
): Policies[Key] | undefined {
  const [first, ...others] = [...sources].filter(([, policies]) => policies[key] !== undefined);
  if (first === undefined) return undefined;
  const rival = others.find(([, policies]) => !isDeepStrictEqual(policies[key], first[1][key]));
  if (rival !== undefined)
    throw invalidParameter(`${first[0]} and ${rival[0]} disagree. Send one.`);
  return first[1][key];
}

function readLifecycle(lifecycle: Lifecycle, where: string, config: Config): Policies {
  const { preStart, periodic = [], renewalPolicy, ...idleFields } = lifecycle;
  if (preStart !== undefined || periodic.length > 0) {
    const hook = preStart === undefined ? 'periodic' : 'preStart';
    throw invalidParameter(`${where}.${hook}: lifecycle hooks are not supported.`);
  }
  let idlePolicy = readIdlePolicy(idleFields, where, config.limits.min_idle_ttl_seconds);
  if (idlePolicy !== undefined && !config.renew_intent.enabled) {
    const asksForWake = (idleFields.idlePolicy ?? idleFields).wakeOnAccess === true;
    if (asksForWake || (idlePolicy.activeTTLSeconds !== undefined && idlePolicy.renewOnActivity)) {
      throw blindTo(where);
    }
    // What is left is a plain timer. Reads must not promise a wake that cannot come.
    idlePolicy = { ...idlePolicy, wakeOnAccess: false };
  }
  if (renewalPolicy === undefined) return { idlePolicy };
  const field = `${where}.renewalPolicy`;
  const extendMs = readExtension(renewalPolicy.extendSeconds, `${field}.extendSeconds`, config);
  if (!config.renew_intent.enabled) throw blindTo(field);
  return { idlePolicy, extendMs };
}

function readIdlePolicy(
  { idlePolicy, ...own }: Lifecycle,
  where: string,
  minTtl: number,
): IdlePolicy | undefined {
  const [ownField] = Object.keys(own);
  if (ownField !== undefined && idlePolicy !== undefined) {
    throw invalidParameter(`${where}.idlePolicy cannot be combined with ${where}.${ownField}.`);
  }
  if (ownField !== undefined && own.activeTTLSeconds === undefined) {
    throw invalidParameter(`${where}.activeTTLSeconds is required with ${where}.${ownField}.`);
  }
  try {
    if (ownField !== undefined) return parseIdlePolicy(own, where, minTtl);
    return idlePolicy && parseIdlePausePolicy(idlePolicy, `${where}.idlePolicy`, minTtl);
  } catch (error) {
    throw error instanceof PolicyError ? invalidParameter(`${error.message}.`) : error;
  }
}

function readExtension(seconds: number, where: string, { limits }: Config): number {
  if (seconds >= limits.min_extend_seconds && seconds <= MAX_EXTEND_SECONDS) return seconds * 1000;
  const range = `${limits.min_extend_seconds} to ${MAX_EXTEND_SECONDS}`;
  throw invalidParameter(`${where} must be a whole number from ${range}.`);
}

function blindTo(where: string): ApiError {
  return invalidParameter(
    `${where} relies on activity, which this server does not see. Set renew_intent.enabled = true in its config.`,
  );
}
