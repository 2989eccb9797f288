import type { Sandbox } from '../../lifecycle/sandbox.ts';
import { EXTENSION_PREFIX, RESERVED_PREFIX, STORED_EXTENSION_PREFIX } from '../prefixes.ts';

/** An empty value means absent: an inherited label can be blanked, but not removed. */
export type Labels = Readonly<Record<string, string>>;

export const LABEL = {
  id: 'opensandbox.io/id',
  createdAt: 'opensandbox.io/created-at',
  expiresAt: 'opensandbox.io/expires-at',
  manualCleanup: 'opensandbox.io/manual-cleanup',
  execdPort: 'opensandbox.io/embedding-proxy-port',
  httpPort: 'opensandbox.io/http-port',
  os: 'opensandbox.io/platform-os',
  arch: 'opensandbox.io/platform-arch',
  snapshotId: 'opensandbox.io/snapshot-id',
  extendSeconds: 'opensandbox.io/access-renew-extend-seconds',
  egressToken: 'opensandbox.io/egress-auth-token',
  metadataKeys: 'opensandbox.io/metadata-keys',
  /** On a container, the volumes that go with it, as JSON. On a volume, `server`. */
  managedVolumes: 'opensandbox.io/volume-managed-by',
  sidecarFor: 'opensandbox.io/egress-sidecar-for',

  // OpenSandbox has none of these.
  owner: 'opensandbox.io/owner',
  image: 'opensandbox.io/image',
  lifecycle: 'opensandbox.io/lifecycle',
  secureAccessToken: 'opensandbox.io/secure-access-token',
  scratchFor: 'opensandbox.io/scratch-for',
  volumeFor: 'opensandbox.io/volume-for',
  keepVolume: 'opensandbox.io/keep-volume',
} as const;

export function containerName(id: string): string {
  return `sandbox-${id}`;
}

export function sidecarName(id: string): string {
  return `sandbox-egress-${id}`;
}

/** Labels come from anyone who can reach the engine, and ids go into paths. */
export function isSandboxId(text: string | undefined): text is string {
  return text !== undefined && /^[a-z0-9][\w.-]{0,127}$/i.test(text);
}

/** The form that OpenSandbox writes, and can read again. */
export function isoTime(time: number): string {
  return new Date(time).toISOString().replace('Z', '+00:00');
}

/** Enough to rebuild the sandbox's record as it was at first, should the store be lost. */
export function recordLabels(sandbox: Sandbox): Labels {
  const extensions = Object.entries(sandbox.extensions ?? {}).map(
    ([key, value]) => [key.replace(EXTENSION_PREFIX, STORED_EXTENSION_PREFIX), value] as const,
  );
  return present({
    ...sandbox.metadata,
    ...Object.fromEntries(extensions),
    [LABEL.id]: sandbox.id,
    [LABEL.createdAt]: isoTime(sandbox.createdAt),
    ...(sandbox.expiresAt === null
      ? { [LABEL.manualCleanup]: 'true' }
      : { [LABEL.expiresAt]: isoTime(sandbox.expiresAt) }),
    [LABEL.metadataKeys]: JSON.stringify(Object.keys(sandbox.metadata)),
    [LABEL.image]: sandbox.image,
    [LABEL.snapshotId]: sandbox.snapshotId,
    [LABEL.os]: sandbox.platform?.os,
    [LABEL.arch]: sandbox.platform?.arch,
    [LABEL.extendSeconds]: sandbox.extendMs && sandbox.extendMs / 1000,
    [LABEL.lifecycle]: sandbox.idlePolicy && JSON.stringify(sandbox.idlePolicy),
    [LABEL.egressToken]: sandbox.egressToken,
    [LABEL.secureAccessToken]: sandbox.secureAccessToken,
  });
}

/** Labels pass from a container to its snapshot, and from an image to its containers. */
export function blankReserved(inherited: Labels | null | undefined): Labels {
  const reserved = Object.keys(inherited ?? {}).filter((key) => key.startsWith(RESERVED_PREFIX));
  return Object.fromEntries(reserved.map((key) => [key, '']));
}

export function present(values: Record<string, string | number | undefined>): Labels {
  return Object.fromEntries(
    Object.entries(values).flatMap(([key, value]) =>
      value === undefined ? [] : [[key, `${value}`]],
    ),
  );
}

/** Reads a label that holds a JSON array of strings. */
export function parseNames(text: string | undefined): string[] | undefined {
  try {
    const names: unknown = JSON.parse(text ?? '');
    return Array.isArray(names) ? names.filter((name) => typeof name === 'string') : undefined;
  } catch {
    return undefined;
  }
}
