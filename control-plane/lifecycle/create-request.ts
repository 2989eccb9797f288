import type { IdlePolicy } from '../../shared/idle-policy.ts';

/** What SDKs send, and a snapshot gets, when the caller has nothing to run. */
export const IDLE_ENTRYPOINT: readonly string[] = ['tail', '-f', '/dev/null'];

/** A create request whose runtime-independent rules have been checked. */
export interface CreateRequest extends LaunchSpec {
  readonly snapshotId?: string;
  readonly metadata: Readonly<Record<string, string>>;
  /** `null`: manual cleanup. */
  readonly timeoutMs: number | null;
  readonly extendMs?: number;
  readonly idlePolicy?: IdlePolicy;
  readonly secureAccess: boolean;
}

/** What a runtime needs to start a sandbox. */
export interface LaunchSpec {
  /** Absent with `poolRef`. A snapshot is resolved to its image before a runtime creates. */
  readonly image?: Image;
  /** Empty only with `poolRef`. */
  readonly entrypoint: readonly string[];
  readonly env: Readonly<Record<string, string>>;
  readonly resourceLimits: Readonly<Record<string, string>>;
  readonly resourceRequests?: Readonly<Record<string, string>>;
  readonly platform?: Platform;
  readonly networkPolicy?: NetworkPolicy;
  readonly credentialProxy: boolean;
  readonly volumes: readonly Volume[];
  readonly poolRef?: string;
  /** Every extension of the request. */
  readonly extensions: Readonly<Record<string, string>>;
}

export interface Image {
  readonly uri: string;
  readonly auth?: { readonly username: string; readonly password: string };
}

export interface Platform {
  readonly os: string;
  readonly arch: string;
}

/** In the form that the egress sidecar reads. */
export interface NetworkPolicy {
  readonly defaultAction?: string;
  readonly egress: readonly {
    readonly action: string;
    readonly target?: string;
    readonly ports?: readonly unknown[];
  }[];
}

/** Has exactly one of `host` and `pvc`. */
export interface Volume {
  readonly name: string;
  readonly mountPath: string;
  readonly readOnly: boolean;
  readonly subPath?: string;
  /** Inside `storage.allowed_host_paths` as written. Only a runtime can resolve its links. */
  readonly host?: { readonly path: string };
  readonly pvc?: {
    readonly claimName: string;
    readonly createIfNotExists: boolean;
    readonly deleteOnSandboxTermination: boolean;
    readonly storageClass?: string;
    readonly storage?: string;
    readonly accessModes?: readonly string[];
  };
}
