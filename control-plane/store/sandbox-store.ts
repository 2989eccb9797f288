import type { ApiError } from '../errors.ts';
import type { Activity, Sandbox } from '../lifecycle/sandbox.ts';

/** Sandbox records, shared by all replicas. Calls reject with a 503 `ApiError` when it is away. */
export interface SandboxStore {
  /** From memory, so it may lag behind other replicas. */
  peek(id: string): Sandbox | undefined;
  /** From memory. */
  all(): Iterable<Sandbox>;
  /** Reflects every write that any replica has acknowledged, activity included. */
  load(id: string): Promise<Sandbox | undefined>;
  /** For readers that decide nothing: from memory while that is kept current, else as `load`. */
  view(id: string): Promise<Sandbox | undefined>;
  /** Brings memory up to date, as far as that is cheap. Called before lists and route look-ups. */
  refresh(): Promise<void>;

  /** Resolves to the stored record, or `undefined` if the id is taken. */
  insert(sandbox: Sandbox): Promise<Sandbox | undefined>;
  /** Resolves to the stored record, or `undefined` if `previous` is no longer the current one. */
  replace(previous: Sandbox, next: Sandbox): Promise<Sandbox | undefined>;
  /** Called after the runtime has removed the sandbox. */
  remove(id: string): Promise<void>;
  /** Only ever moves activity forward. */
  recordActivity(id: string, activity: Activity): Promise<void>;
  /** Resolves once the writes so far would survive a power cut. */
  sync(): Promise<void>;
  /** Why writes are failing, while they are. Readiness reports it. */
  outage?(): ApiError | undefined;

  /** Hears of every change to memory, whoever made it. Returns the function that unsubscribes. */
  subscribe(listener: StoreListener): () => void;
}

/** `sandbox` is `undefined` after a removal. */
export type StoreListener = (id: string, sandbox: Sandbox | undefined) => void;
