import type { ApiError } from '../errors.ts';
import type { CreateRequest, LaunchSpec } from '../lifecycle/create-request.ts';
import type { Hold, Observation, Sandbox } from '../lifecycle/sandbox.ts';

/**
 * Runs sandboxes, and decides nothing: deadlines, state checks and retries are the lifecycle's.
 * A call may be repeated after a crash, so each one is safe to repeat. Calls reject with
 * `ApiError`, and with status 503 when the engine or cluster cannot be reached.
 */
export interface Runtime {
  /** Whose error codes clients expect. The process runtime answers as Docker does. */
  readonly dialect: 'DOCKER' | 'KUBERNETES';

  /** Throws for what it cannot honour, before anything is stored, pulled or made. */
  validate(request: CreateRequest): Promise<void>;
  /** Resolves once the sandbox has started. After a failure or an abort, `remove` is called. */
  create(sandbox: Sandbox, spec: LaunchSpec, signal: AbortSignal): Promise<Observation>;
  /** A fresh look. `undefined` means known to be gone, never "could not tell". */
  observe(sandbox: Sandbox): Promise<Observation | undefined>;
  /**
   * For a user, pause as OpenSandbox does; for idleness, stop compute and keep the files.
   * May resolve while the sandbox is still `Pausing`.
   */
  stop(sandbox: Sandbox, by: Hold['by']): Promise<Observation>;
  /** Undoes either kind of `stop`. May resolve while the sandbox is still `Resuming`. */
  start(sandbox: Sandbox): Promise<Observation>;
  /** Removes all that was made for the sandbox, however far its create got. */
  remove(sandbox: Sandbox): Promise<void>;

  /** The endpoint that clients are given in direct mode: `host:port`, perhaps with a path. */
  endpoint(sandbox: Sandbox, port: number): string;
  readonly diagnostics: Diagnostics;

  /** Why the engine cannot be reached, while it cannot. */
  outage?(): ApiError | undefined;
  /** Absent where the store's records come from the runtime itself, as on Kubernetes. */
  readonly inventory?: Inventory;
}

/** How a store that is apart from the runtime is kept in step with it. */
export interface Inventory {
  /** `changed(id)` is a hint to look again; `changed()` says that hints may have been missed. */
  watch(changed: (id?: string) => void): void;
  /** The state of every sandbox that the runtime has, cheaply. Differences are looked at again. */
  survey(): Promise<Map<string, Observation['state']>>;
  /** A record for a sandbox that the store does not know, such as one that OpenSandbox made. */
  adopt?(id: string): Promise<Sandbox | undefined>;
  /** Removes leftovers, such as sidecars and volumes, that belong to no sandbox. */
  tidy?(isKnown: (id: string) => Promise<boolean>): Promise<void>;
}

/** The most that `logs` reads, however much a sandbox has written. */
export const MAX_LOG_BYTES = 4 * 1024 * 1024;

/** `undefined` for a part that does not exist now. */
export type Identifiers = Record<string, string | undefined>;

/** For people. Secrets are masked. */
export interface Diagnostics {
  logs(sandbox: Sandbox, options: { tail: number; sinceSeconds?: number }): Promise<string>;
  events(sandbox: Sandbox, limit: number): Promise<string>;
  inspect(sandbox: Sandbox): Promise<string>;
  /** The names under which the runtime's own tools know the sandbox's parts. */
  identifiers(sandbox: Sandbox): Promise<Identifiers>;
}
