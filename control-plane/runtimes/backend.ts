import type { Logger } from '../../shared/logger.ts';
import type { Config } from '../config/schema.ts';
import type { Sandbox } from '../lifecycle/sandbox.ts';
import type { History } from '../store/history.ts';
import type { SandboxStore } from '../store/sandbox-store.ts';
import type { Runtime } from './runtime.ts';

/** A runtime with the stores that suit it. */
export interface Backend {
  readonly runtime: Runtime;
  readonly store: SandboxStore;
  readonly history: History;
  readonly snapshots?: Snapshots;
  readonly pools?: Pools;
  /** Lets go of connections and timers. Sandboxes keep running. */
  close(): Promise<void>;
}

/** What each runtime's `index.ts` exports. */
export interface BackendModule {
  openBackend(config: Config, log: Logger): Promise<Backend>;
  /** For `opensandbox-server check`: tries what the runtime needs, and changes nothing. */
  checkBackend(config: Config): Promise<Finding[]>;
}

export interface Finding {
  readonly subject: string;
  readonly ok: boolean;
  readonly detail: string;
  /** What to do about a failure. */
  readonly mend?: string;
}

export interface Snapshot {
  readonly id: string;
  readonly sandboxId: string;
  readonly name?: string;
  readonly state: 'Creating' | 'Ready' | 'Failed' | 'Deleting';
  readonly reason?: string;
  readonly message?: string;
  readonly since: number;
  readonly createdAt: number;
  /** What a restore runs, once `Ready`. */
  readonly image?: string;
}

/** Callers check the states of source and snapshot first. */
export interface Snapshots {
  /** Whether a paused sandbox can be a source. */
  readonly fromPaused: boolean;
  /** Resolves once it is recorded as `Creating`. */
  create(source: Sandbox, name: string | undefined): Promise<Snapshot>;
  get(id: string): Promise<Snapshot | undefined>;
  list(): Promise<Snapshot[]>;
  delete(snapshot: Snapshot): Promise<void>;
}

export interface PoolCapacity {
  readonly bufferMax: number;
  readonly bufferMin: number;
  readonly poolMax: number;
  readonly poolMin: number;
}

/** In the API's own shape. */
export interface Pool {
  readonly name: string;
  readonly capacitySpec: PoolCapacity;
  readonly status?: { total: number; allocated: number; available: number; revision: string };
  readonly createdAt?: string;
}

export interface Pools {
  create(name: string, template: Record<string, unknown>, capacity: PoolCapacity): Promise<Pool>;
  get(name: string): Promise<Pool>;
  list(): Promise<Pool[]>;
  resize(name: string, capacity: PoolCapacity): Promise<Pool>;
  delete(name: string): Promise<void>;
}
