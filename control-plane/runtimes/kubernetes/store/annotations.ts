import { parseJsonObject } from '../../../../shared/json.ts';
import {
  EXTEND_SECONDS_ANNOTATION,
  HOLD_ANNOTATION,
  LIFECYCLE_ANNOTATION,
  SECURE_ACCESS_ANNOTATION,
} from '../../../../shared/kubernetes/keys.ts';
import type { ObjectMeta } from '../../../../shared/kubernetes/objects.ts';
import {
  extendSecondsOf,
  holdOf,
  secureAccessTokenOf,
} from '../../../../shared/kubernetes/workload-policy.ts';
import { parseTimestamp } from '../../../../shared/timestamp.ts';
import type { EndReason, Operation, Sandbox } from '../../../lifecycle/sandbox.ts';
import { EXTENSION_PREFIX, STORED_EXTENSION_PREFIX } from '../../prefixes.ts';
import {
  ACTIVE_SINCE_ANNOTATION,
  EGRESS_TOKEN_ANNOTATION,
  ENDING_ANNOTATION,
  OPERATION_ANNOTATION,
  ORIGIN_ANNOTATION,
  RENEWED_AT_ANNOTATION,
} from '../keys.ts';

type Strings = Readonly<Record<string, string>>;

const OPERATION_KINDS: readonly Operation['kind'][] = ['create', 'stop', 'start', 'remove'];
const END_REASONS: readonly EndReason[] = [
  'deleted',
  'expired',
  'idle',
  'retention',
  'vanished',
  'interrupted',
];

/** Objects outlive releases of the server, so what is written here has to stay readable. */
export function annotationsOf(sandbox: Sandbox): Strings {
  const { createdAt, image, poolRef, requestDigest, operation, extendMs } = sandbox;
  const annotations = Object.entries({
    ...extensionAnnotations(sandbox),
    [SECURE_ACCESS_ANNOTATION]: sandbox.secureAccessToken,
    [EGRESS_TOKEN_ANNOTATION]: sandbox.egressToken,
    [EXTEND_SECONDS_ANNOTATION]: extendMs === undefined ? undefined : String(extendMs / 1000),
    [LIFECYCLE_ANNOTATION]: json(sandbox.idlePolicy),
    [ORIGIN_ANNOTATION]: json({ createdAt, image, poolRef, requestDigest }),
    [HOLD_ANNOTATION]: json(sandbox.hold),
    // The spec holds the caller's environment and registry password.
    [OPERATION_ANNOTATION]: json(operation && { ...operation, spec: undefined }),
    [ENDING_ANNOTATION]: sandbox.ending,
    [RENEWED_AT_ANNOTATION]: timestamp(sandbox.renewedAt),
    [ACTIVE_SINCE_ANNOTATION]: timestamp(sandbox.activeSince),
  });
  return Object.fromEntries(annotations.filter((entry) => entry[1] !== undefined)) as Strings;
}

export function extensionAnnotations({ extensions }: Pick<Sandbox, 'extensions'>): Strings {
  return renamed(extensions ?? {}, EXTENSION_PREFIX, STORED_EXTENSION_PREFIX);
}

/** Undoes `annotationsOf`, but for the policy. Anyone may edit an object: what is broken is left out. */
export function readAnnotations(metadata: ObjectMeta): Partial<Sandbox> {
  const annotations = metadata.annotations ?? {};
  const origin = parseJsonObject(annotations[ORIGIN_ANNOTATION] ?? '{}') ?? {};
  const extensions = renamed(annotations, STORED_EXTENSION_PREFIX, EXTENSION_PREFIX);
  const extendSeconds = extendSecondsOf(metadata);
  const text = (value: unknown): string | undefined =>
    typeof value === 'string' && value !== '' ? value : undefined;
  return present({
    extensions: Object.keys(extensions).length > 0 ? extensions : undefined,
    secureAccessToken: secureAccessTokenOf(metadata),
    egressToken: text(annotations[EGRESS_TOKEN_ANNOTATION]),
    extendMs: extendSeconds && extendSeconds * 1000,
    createdAt: isTime(origin.createdAt) ? origin.createdAt : undefined,
    image: text(origin.image),
    poolRef: text(origin.poolRef),
    requestDigest: text(origin.requestDigest),
    hold: holdOf(metadata),
    operation: operationOf(annotations[OPERATION_ANNOTATION]),
    ending: END_REASONS.find((reason) => reason === annotations[ENDING_ANNOTATION]),
    renewedAt: parseTimestamp(annotations[RENEWED_AT_ANNOTATION] ?? ''),
    activeSince: parseTimestamp(annotations[ACTIVE_SINCE_ANNOTATION] ?? ''),
  });
}

/** Without the keys whose value is `undefined`. */
export function present<T extends object>(fields: T): T {
  return Object.fromEntries(Object.entries(fields).filter(([, value]) => value !== undefined)) as T;
}

export function timestamp(at: number | null | undefined): string | undefined {
  return typeof at === 'number' ? new Date(at).toISOString() : undefined;
}

function operationOf(text: string | undefined): Operation | undefined {
  const { kind: word, owner, until, acknowledged } = (text && parseJsonObject(text)) || {};
  const kind = OPERATION_KINDS.find((known) => known === word);
  if (kind === undefined || typeof owner !== 'string' || !isTime(until)) return undefined;
  return { kind, owner, until, ...(acknowledged === true && { acknowledged }) };
}

export function isTime(value: unknown): value is number {
  return typeof value === 'number' && !Number.isNaN(new Date(value).getTime());
}

function json(value: object | undefined): string | undefined {
  return value && JSON.stringify(value);
}

function renamed(entries: Strings, from: string, to: string): Strings {
  return Object.fromEntries(
    Object.entries(entries)
      .filter(([key]) => key.startsWith(from))
      .map(([key, value]) => [to + key.slice(from.length), value]),
  );
}
