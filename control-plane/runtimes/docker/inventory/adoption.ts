import type { ContainerInspectInfo } from 'dockerode';
import { parseIdlePolicy, type IdlePolicy } from '../../../../shared/idle-policy.ts';
import { parseJsonObject } from '../../../../shared/json.ts';
import { parseTimestamp } from '../../../../shared/timestamp.ts';
import type { Hold, Sandbox } from '../../../lifecycle/sandbox.ts';
import { BOOTSTRAP } from '../../execd-layout.ts';
import { EXTENSION_PREFIX, RESERVED_PREFIX, STORED_EXTENSION_PREFIX } from '../../prefixes.ts';
import { LABEL, parseNames, type Labels } from '../labels.ts';
import { engineTime } from '../observation.ts';
import type { TakeoverFiles } from './takeover-files.ts';

export interface Evidence {
  readonly container: ContainerInspectInfo;
  /** The labels of its image. */
  readonly inherited: Labels;
  readonly files: TakeoverFiles;
}

export interface Adoption {
  readonly record: Omit<Sandbox, 'observed'>;
  /** What the operator should know of its deadline. */
  readonly warning?: string;
}

const NOT_METADATA = [
  RESERVED_PREFIX,
  'org.opencontainers.image.',
  'com.docker.',
  'desktop.docker.',
];

/** The exit codes that SIGTERM and SIGKILL leave, and that of a program that stops in good order. */
const STOPPED_EXIT_CODES = [0, 137, 143];

/** Rebuilds a sandbox's record from its container. */
export function adoptionOf(id: string, evidence: Evidence, now: number, graceMs: number): Adoption {
  const { container } = evidence;
  const { Labels: labels, Entrypoint, Cmd, Image } = container.Config;
  const label = (key: string): string | undefined => labels[key] || undefined;
  const [os, arch, snapshotId] = [LABEL.os, LABEL.arch, LABEL.snapshotId].map(label);
  const extendSeconds = Number(label(LABEL.extendSeconds));
  const idlePolicy = policyOf(label(LABEL.lifecycle));
  const { expiresAt, warning } = deadlineOf(evidence, now, graceMs);
  const record = {
    id,
    revision: '',
    image: snapshotId === undefined ? (label(LABEL.image) ?? Image) : undefined,
    snapshotId,
    platform: os && arch ? { os, arch } : undefined,
    entrypoint: [Entrypoint ?? [], Cmd ?? []]
      .flat()
      .filter((word, at) => at > 0 || word !== BOOTSTRAP),
    metadata: metadataOf(evidence),
    extensions: extensionsOf(labels),
    secureAccessToken: label(LABEL.secureAccessToken),
    egressToken: ownLabel(evidence, LABEL.egressToken),
    createdAt: engineTime(label(LABEL.createdAt)) ?? engineTime(container.Created) ?? now,
    expiresAt,
    extendMs:
      Number.isInteger(extendSeconds) && extendSeconds > 0 ? extendSeconds * 1000 : undefined,
    idlePolicy,
    activeSince: now,
    hold: holdOf(container, idlePolicy, now),
  };
  return { record, warning };
}

/** No deadline that may be stale or mistaken ends a sandbox at once. */
function deadlineOf(
  evidence: Evidence,
  now: number,
  graceMs: number,
): { expiresAt: number | null; warning?: string } {
  const stored = evidence.files.expiration?.expires_at;
  const labelled = ownLabel(evidence, LABEL.expiresAt);
  const deadline =
    parseTimestamp(typeof stored === 'string' ? stored : '') ?? parseTimestamp(labelled ?? '');
  if (deadline === undefined) {
    const isManual =
      evidence.container.Config.Labels[LABEL.manualCleanup]?.toLowerCase() === 'true';
    if (isManual && labelled === undefined) return { expiresAt: null };
    const warning = `its label ${LABEL.expiresAt} is missing or malformed, so it will not expire: delete it when it is no longer needed`;
    return { expiresAt: null, warning };
  }
  if (deadline > now) return { expiresAt: deadline };
  const warning = `its recorded expiry has passed, but it may have been renewed since: it gets a grace period of ${graceMs / 1000} s (docker.adoption_grace_seconds), in which to renew it`;
  return { expiresAt: now + graceMs, warning };
}

/** What the June release restored from a snapshot has the deadline and token of its source too. */
function ownLabel({ container, inherited }: Evidence, key: string): string | undefined {
  const value = container.Config.Labels[key];
  return value === '' || value === inherited[key] ? undefined : value;
}

function metadataOf({ container, inherited, files }: Evidence): Record<string, string> {
  const labels = container.Config.Labels;
  const listed = parseNames(labels[LABEL.metadataKeys]);
  // A snapshot's labels are its source's metadata, which a restore may well have been given again.
  const isImageLabel = (key: string): boolean =>
    !labels[LABEL.snapshotId] && labels[key] === inherited[key];
  const isMetadata = (key: string): boolean =>
    listed?.includes(key) ??
    !(NOT_METADATA.some((prefix) => key.startsWith(prefix)) || isImageLabel(key));
  const entries = files.metadata
    ? Object.entries(files.metadata)
    : Object.entries(labels).filter(([key]) => isMetadata(key));
  return Object.fromEntries(
    entries.filter((entry): entry is [string, string] => typeof entry[1] === 'string'),
  );
}

function extensionsOf(labels: Labels): Record<string, string> | undefined {
  const entries = Object.entries(labels)
    .filter(([key, value]) => key.startsWith(STORED_EXTENSION_PREFIX) && value !== '')
    .map(
      ([key, value]) => [key.replace(STORED_EXTENSION_PREFIX, EXTENSION_PREFIX), value] as const,
    );
  return entries.length > 0 ? Object.fromEntries(entries) : undefined;
}

function policyOf(label: string | undefined): IdlePolicy | undefined {
  if (label === undefined) return undefined;
  try {
    // The shortest TTL was checked at create, against the limit of that day.
    return parseIdlePolicy(parseJsonObject(label), LABEL.lifecycle, 1);
  } catch {
    return undefined;
  }
}

function holdOf(
  { State }: ContainerInspectInfo,
  policy: IdlePolicy | undefined,
  now: number,
): Hold | undefined {
  if (State.Paused) return { by: 'user', since: now };
  const wasStopped =
    State.Status === 'exited' && STOPPED_EXIT_CODES.includes(State.ExitCode) && !State.OOMKilled;
  return policy?.activeExpirationPolicy === 'Retain' && wasStopped
    ? { by: 'idle', since: now }
    : undefined;
}
