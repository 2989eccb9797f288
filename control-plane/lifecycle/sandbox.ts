import type { IdlePolicy } from '../../shared/idle-policy.ts';
import type { PublishedPorts } from '../../shared/route.ts';
import type { LaunchSpec, Platform } from './create-request.ts';

/**
 * All that the control plane knows of a sandbox. Never changed in place. Times are Unix
 * milliseconds. Stores keep it as JSON, so a change to this shape needs a migration.
 */
export interface Sandbox {
  readonly id: string;
  /** The store's own opaque version, on which writes are conditional. */
  readonly revision: string;

  readonly image?: string;
  readonly snapshotId?: string;
  readonly platform?: Platform;
  readonly entrypoint: readonly string[];
  readonly metadata: Readonly<Record<string, string>>;
  /** Only the `opensandbox.extensions.*` keys, which replies show. */
  readonly extensions?: Readonly<Record<string, string>>;
  readonly poolRef?: string;
  readonly secureAccessToken?: string;
  /** Present exactly when the sandbox has an egress sidecar. */
  readonly egressToken?: string;
  /** Digest of a create request that came with an `Idempotency-Key`. */
  readonly requestDigest?: string;
  readonly createdAt: number;

  /** `null`: manual cleanup. */
  readonly expiresAt: number | null;
  /** The runtime ends the sandbox at `expiresAt` itself and keeps a record, which must stay. */
  readonly retainOnExpiry?: boolean;
  /** Present when the sandbox opted in to renewal on access. */
  readonly extendMs?: number;
  /** The last automatic renewal, from which the cooldown counts. */
  readonly renewedAt?: number;

  readonly idlePolicy?: IdlePolicy;
  /** The create, or the last resume: the active TTL counts from here at the earliest. */
  readonly activeSince: number;
  /** Written through `SandboxStore.recordActivity` alone. */
  readonly activity?: Activity;

  /** Present from the decision to stop the sandbox until it runs again. */
  readonly hold?: Hold;
  /** Present once the sandbox is to be removed. There is no way back. */
  readonly ending?: EndReason;
  /** The runtime call that one replica is making, or died making. */
  readonly operation?: Operation;
  /** Present when provisioning failed: the runtime has nothing, and the record is kept to be read. */
  readonly failure?: Failure;
  readonly observed: Observation;
}

export type ActivitySource = 'gateway' | 'proxy' | 'probe' | 'lease';

export interface Activity {
  readonly at: number;
  readonly source: ActivitySource;
}

export interface Hold {
  readonly by: 'user' | 'idle';
  /** When the sandbox was first seen stopped. Retention counts from here. */
  readonly since?: number;
  /** A resume was acknowledged (`asked`), or handed to the runtime (`started`). Retention is off. */
  readonly resume?: 'asked' | 'started';
}

export type EndReason = 'deleted' | 'expired' | 'idle' | 'retention' | 'vanished' | 'interrupted';

export interface Operation {
  readonly kind: 'create' | 'stop' | 'start' | 'remove';
  readonly owner: string;
  /** The owner moves this on while it works. Past it, any replica takes over. */
  readonly until: number;
  /** The client was told `Pending`, so a create has to be finished, not undone. */
  readonly acknowledged?: boolean;
  /** What finishing takes. It holds secrets: a store that others can read leaves it out. */
  readonly spec?: LaunchSpec;
}

export interface Failure {
  readonly status: number;
  readonly code: string;
  readonly message: string;
  readonly at: number;
}

export const SANDBOX_STATES = [
  'Pending',
  'Running',
  'Pausing',
  'Paused',
  'Resuming',
  'Stopping',
  'Terminated',
  'Failed',
] as const;

export type SandboxState = (typeof SANDBOX_STATES)[number];

export interface Status {
  readonly state: SandboxState;
  readonly reason?: string;
  readonly message?: string;
  readonly since: number;
}

/** What a runtime sees. Equal facts give equal values: `since` is never the time of looking. */
export interface Observation extends Status {
  /** Where a gateway or the proxy route reaches it. */
  readonly location?: Location;
  /** Whatever else the runtime needs later, such as published ports. */
  readonly details?: Readonly<Record<string, string>>;
}

export interface Location {
  readonly address: string;
  /** Differs for every sandbox, and for every start of one. */
  readonly instance: string;
  readonly published?: PublishedPorts;
  /** The sandbox shares the control plane's network, and so its ports. */
  readonly hostNetwork?: boolean;
}
