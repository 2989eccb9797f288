import type { AcquireRequest } from './config.ts';
import type { AcquirePolicy } from './enums.ts';
import {
  codeOf,
  messageOf,
  PoolAcquireFailedException,
  PoolEmptyException,
  PoolStateStoreUnavailableException,
} from './errors.ts';
import { createSandbox } from './lifecycle/create.ts';
import { waitUntilReady, type Readiness } from './lifecycle/readiness.ts';
import { closeHandle } from './lifecycle/server.ts';
import type { Parts } from './parts.ts';
import type { Sandbox } from './sdk.ts';
import { within } from './waiting.ts';

const POLICIES: Record<AcquirePolicy, { triesNext: boolean; creates: boolean }> = {
  DIRECT_CREATE: { triesNext: false, creates: true },
  FAIL_FAST: { triesNext: false, creates: false },
  RETRY_NEXT_IDLE: { triesNext: true, creates: false },
  RETRY_NEXT_IDLE_THEN_CREATE: { triesNext: true, creates: true },
};

/** How long a failing acquire holds back its error for the sandbox to be killed first. */
const KILL_WAIT_MS = 1000;

/** One call of `acquire`. Each sandbox that it touches is returned, or goes to the janitor. */
export class Acquisition {
  readonly #parts: Parts;
  readonly #request: AcquireRequest;
  readonly #signal: AbortSignal;
  readonly #refill: () => void;
  readonly #readiness: Readiness;
  readonly #staleErrors: unknown[] = [];

  constructor(parts: Parts, request: AcquireRequest, signal: AbortSignal, refill: () => void) {
    this.#parts = parts;
    this.#request = request;
    this.#signal = signal;
    this.#refill = refill;
    this.#readiness = {
      check: parts.config.acquireHealthCheck,
      timeoutSeconds: parts.config.acquireReadyTimeoutSeconds,
      pollingIntervalMillis: parts.config.acquireHealthCheckPollingIntervalMillis,
    };
  }

  async run(): Promise<{ sandbox: Sandbox; source: 'idle' | 'direct' }> {
    const { telemetry } = this.#parts;
    const { policy } = this.#request;
    const { creates } = POLICIES[policy];
    let idle: Sandbox | undefined;
    try {
      idle = await this.#fromIdle();
    } catch (error) {
      if (!creates || !(error instanceof PoolStateStoreUnavailableException)) throw error;
      telemetry.log('warn', 'acquiring without the state store', { policy, error: error.message });
    }
    // On a hit the refill comes last, so that its create does not slow down this caller's requests.
    if (idle)
      return { sandbox: await this.#applyTimeout(idle).finally(this.#refill), source: 'idle' };

    this.#refill();
    telemetry.count('pool_exhausted_total', { policy });
    if (!creates) throw this.#exhausted();
    return { sandbox: await this.#applyTimeout(await this.#create()), source: 'direct' };
  }

  async #fromIdle(): Promise<Sandbox | undefined> {
    const { store, config } = this.#parts;
    const tries = POLICIES[this.#request.policy].triesNext ? config.maxAcquireRetries : 1;
    store.throwIfSilent();
    for (let tried = 0; tried < tries; tried++) {
      const sandboxId = await store.take(this.#request.minRemainingTtlSeconds);
      if (!sandboxId) break;
      const sandbox = await this.#connect(sandboxId);
      if (sandbox) return sandbox;
    }
    // A destroyed pool gives out no entries, so only a miss needs to ask.
    await store.throwIfDestroyed();
    return undefined;
  }

  async #connect(sandboxId: string): Promise<Sandbox | undefined> {
    const { server, store, janitor, telemetry } = this.#parts;
    let sandbox: Sandbox | undefined;
    try {
      sandbox = await server.connect(sandboxId);
      await this.#checkHealth(sandbox);
      return sandbox;
    } catch (error) {
      if (sandbox) closeHandle(sandbox);
      store.forget(sandboxId);
      void janitor.kill(sandboxId, this.#signal.aborted ? 'acquire aborted' : 'stale');
      this.#signal.throwIfAborted();
      this.#staleErrors.push(error);
      telemetry.log('warn', 'idle sandbox is stale', {
        sandbox_id: sandboxId,
        policy: this.#request.policy,
        error: messageOf(error),
      });
      return undefined;
    }
  }

  async #create(): Promise<Sandbox> {
    const { telemetry } = this.#parts;
    const { policy } = this.#request;
    const startedAt = performance.now();
    this.#signal.throwIfAborted();
    telemetry.count('direct_create_total', { policy });
    try {
      const reason = 'DIRECT_CREATE';
      const sandbox = await createSandbox(this.#parts, reason, this.#readiness, this.#signal);
      await this.#orKill(sandbox, 'not ready', () => this.#checkHealth(sandbox));
      telemetry.time('create_latency_ms', startedAt, { reason });
      return sandbox;
    } catch (error) {
      if (!this.#signal.aborted) {
        telemetry.count('direct_create_failure_total', { policy, code: codeOf(error) });
      }
      throw error;
    }
  }

  async #checkHealth(sandbox: Sandbox): Promise<void> {
    this.#signal.throwIfAborted();
    if (this.#request.skipHealthCheck) return;
    await waitUntilReady(sandbox, this.#readiness, this.#signal);
  }

  async #applyTimeout(sandbox: Sandbox): Promise<Sandbox> {
    const seconds = this.#request.sandboxTimeoutSeconds;
    if (seconds !== undefined) {
      await this.#orKill(sandbox, 'timeout not applied', () => sandbox.renew(seconds));
    }
    return sandbox;
  }

  async #orKill(sandbox: Sandbox, reason: string, step: () => Promise<unknown>): Promise<void> {
    try {
      await step();
    } catch (error) {
      await within(KILL_WAIT_MS, this.#parts.janitor.discard(sandbox, reason));
      throw error;
    }
  }

  #exhausted(): Error {
    const { poolName } = this.#parts.config;
    const stale = this.#staleErrors;
    if (stale.length === 0) return new PoolEmptyException(`Pool "${poolName}" has no idle sandbox`);
    const { triesNext } = POLICIES[this.#request.policy];
    const Exception = triesNext ? PoolAcquireFailedException : PoolEmptyException;
    const cause = stale.at(-1);
    return new Exception(
      `Pool "${poolName}" has no usable idle sandbox (${stale.length} stale): ${messageOf(cause)}`,
      { cause },
    );
  }
}
