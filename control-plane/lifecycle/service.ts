import type { Intent } from '../../shared/intent.ts';
import type { Route } from '../../shared/route.ts';
import type { HistoryEvent } from '../store/history.ts';
import type { CreateRequest } from './create-request.ts';
import type { Sandbox } from './sandbox.ts';

/** What the API asks of the lifecycle. Calls reject with `ApiError`, and store before they resolve. */
export interface SandboxService {
  /** Resolves when the sandbox runs, or after `waitMs` while it is still `Pending`. */
  create(request: CreateRequest, options: CreateOptions): Promise<Sandbox>;
  get(id: string): Promise<Sandbox>;
  /** Like `get`, but waits out provisioning or a resume, and rejects with a failed create's error. */
  getStarted(id: string, signal?: AbortSignal): Promise<Sandbox>;
  /** Newest first. */
  list(): Promise<Sandbox[]>;
  delete(id: string): Promise<void>;
  pause(id: string): Promise<void>;
  resume(id: string): Promise<void>;
  /** May shorten the sandbox's life. */
  renew(id: string, expiresAt: number): Promise<Sandbox>;
  /** `null` deletes a key. */
  patchMetadata(id: string, patch: Readonly<Record<string, string | null>>): Promise<Sandbox>;
  /** Also answers for a while after the sandbox is gone. */
  history(id: string): Promise<HistoryEvent[]>;
}

export interface CreateOptions {
  readonly waitMs: number;
  readonly idempotencyKey?: string;
}

/** The route table, for the route feed and the proxy route. */
export interface RouteSource {
  peek(id: string): Route | undefined;
  all(): Iterable<Route>;
  /** Catches up with other replicas first. */
  lookup(ids: readonly string[]): Promise<Route[]>;
  /** Hears only of changes that alter a route. Returns the function that unsubscribes. */
  subscribe(listener: (id: string, route: Route | undefined) => void): () => void;
}

/** Takes an intent from the proxy route straight to the gate. Never rejects. */
export type SubmitIntent = (intent: Intent) => Promise<void>;
