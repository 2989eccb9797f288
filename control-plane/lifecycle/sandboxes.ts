import { ApiError, lifecycleError } from '../errors.ts';
import type { History, HistoryEvent } from '../store/history.ts';
import type { Context } from './context.ts';
import type { CreateRequest } from './create-request.ts';
import { askToResume, end } from './next-step.ts';
import type { Provisioner } from './provisioner.ts';
import type { Sandbox } from './sandbox.ts';
import type { Scheduler } from './scheduler.ts';
import type { CreateOptions, SandboxService } from './service.ts';
import { statusOf } from './status.ts';

/** How long a call waits for work that is in another replica's hands, or a controller's. */
const SETTLE_MS = 20_000;

/** How long an endpoint look-up waits for provisioning: enough for a large image. */
const START_MS = 600_000;

/**
 * The calls that users make. Each stores its decision in the record and has the scheduler carry it
 * out, so a call, a deadline and a crash recovery all take the same path.
 */
export class Sandboxes implements SandboxService {
  readonly #context: Context;
  readonly #scheduler: Scheduler;
  readonly #provisioner: Provisioner;
  readonly #history: History;

  constructor(context: Context, scheduler: Scheduler, provisioner: Provisioner, history: History) {
    this.#context = context;
    this.#scheduler = scheduler;
    this.#provisioner = provisioner;
    this.#history = history;
  }

  async create(request: CreateRequest, options: CreateOptions): Promise<Sandbox> {
    this.#requireRuntime();
    return this.#provisioner.create(request, options);
  }

  async get(id: string): Promise<Sandbox> {
    this.#requireRuntime();
    return this.#found(id, await this.#context.store.view(id));
  }

  async getStarted(id: string, signal?: AbortSignal): Promise<Sandbox> {
    const seen = await this.get(id);
    const started = (sandbox: Sandbox): boolean =>
      sandbox.operation?.kind !== 'create' && statusOf(sandbox).state !== 'Resuming';
    const sandbox = started(seen)
      ? seen
      : this.#found(id, await this.#context.records.until(id, started, START_MS, signal));
    if (sandbox.failure === undefined) return sandbox;
    throw new ApiError(sandbox.failure.status, sandbox.failure.code, sandbox.failure.message);
  }

  async list(): Promise<Sandbox[]> {
    this.#requireRuntime();
    const { store } = this.#context;
    await store.refresh();
    return [...store.all()].sort((a, b) => b.createdAt - a.createdAt || (a.id < b.id ? -1 : 1));
  }

  async delete(id: string): Promise<void> {
    this.#requireRuntime();
    const { records, store, report } = this.#context;
    let decided = false;
    const marked = await records.update(id, (sandbox) => {
      decided = sandbox.ending === undefined;
      return decided ? end(sandbox, 'deleted', this.#scheduler.circumstances()) : sandbox;
    });
    this.#found(id, marked);
    if (decided) report(id, { type: 'deleted', cause: 'api' });
    await this.#scheduler.drive(id);
    await records.untilRemoved(id, SETTLE_MS);
    await store.sync();
  }

  async pause(id: string): Promise<void> {
    this.#requireRuntime();
    // A sandbox shows as running a moment before its create or resume is signed off.
    const settled = (sandbox: Sandbox): boolean =>
      statusOf(sandbox).state !== 'Running' || (sandbox.operation ?? sandbox.hold) === undefined;
    await this.#context.records.until(id, settled, SETTLE_MS);
    await this.#change(
      id,
      (sandbox) => {
        if (statusOf(sandbox).state !== 'Running' || sandbox.operation !== undefined) {
          throw this.#wrongState(sandbox, 'DOCKER::SANDBOX_NOT_RUNNING', 'paused');
        }
        const operation = this.#scheduler.circumstances().claim('stop');
        return { ...sandbox, hold: { by: 'user' }, operation };
      },
      { drives: true },
    );
  }

  async resume(id: string): Promise<void> {
    this.#requireRuntime();
    await this.#change(
      id,
      (sandbox) => {
        const { state } = statusOf(sandbox);
        // Nobody can foresee a suspension or a wake, so a resume that meets one half-way is taken.
        const underWay =
          sandbox.hold?.by === 'idle' && (state === 'Pausing' || state === 'Resuming');
        if (state !== 'Paused' && !underWay) {
          throw this.#wrongState(sandbox, 'DOCKER::SANDBOX_NOT_PAUSED', 'resumed');
        }
        return askToResume(sandbox);
      },
      { drives: true },
    );
  }

  async renew(id: string, expiresAt: number): Promise<Sandbox> {
    const { clock, report } = this.#context;
    const renewed = await this.#change(id, (sandbox) => {
      if (expiresAt <= clock.now()) {
        throw lifecycleError('DOCKER::INVALID_EXPIRATION', 'expiresAt must be in the future.');
      }
      if (sandbox.expiresAt !== null) return { ...sandbox, expiresAt };
      const message = `Sandbox ${id} does not have automatic expiration enabled.`;
      throw new ApiError(409, 'DOCKER::INVALID_EXPIRATION', message);
    });
    report(id, { type: 'renewed', cause: 'api', expiresAt });
    return renewed;
  }

  patchMetadata(id: string, patch: Readonly<Record<string, string | null>>): Promise<Sandbox> {
    return this.#change(id, (sandbox) => {
      const kept = Object.entries({ ...sandbox.metadata, ...patch }).filter(
        (entry): entry is [string, string] => entry[1] !== null,
      );
      return { ...sandbox, metadata: Object.fromEntries(kept) };
    });
  }

  async history(id: string): Promise<HistoryEvent[]> {
    const events = await this.#history.read(id);
    if (events.length === 0) this.#found(id, await this.#context.store.load(id));
    return events;
  }

  /** Stores a change durably. With `drives`, also carries out what follows from it. */
  async #change(
    id: string,
    change: (sandbox: Sandbox) => Sandbox,
    { drives } = { drives: false },
  ): Promise<Sandbox> {
    const { records, store } = this.#context;
    const changed = await records.update(id, (sandbox) =>
      // A sandbox on its way out is as good as gone.
      change(this.#found(id, sandbox.ending === undefined ? sandbox : undefined)),
    );
    // At once, before a tick can take the step and with it the runtime's refusal.
    const driven = drives ? this.#scheduler.drive(id) : undefined;
    await Promise.all([store.sync(), driven]);
    return this.#found(id, changed);
  }

  #requireRuntime(): void {
    const outage = this.#context.runtime.outage?.();
    if (outage !== undefined) throw outage;
  }

  #found(id: string, sandbox: Sandbox | undefined): Sandbox {
    if (sandbox !== undefined) return sandbox;
    const { dialect } = this.#context.runtime;
    throw lifecycleError(`${dialect}::SANDBOX_NOT_FOUND`, `Sandbox ${id} not found.`);
  }

  #wrongState(
    sandbox: Sandbox,
    dockerCode: 'DOCKER::SANDBOX_NOT_RUNNING' | 'DOCKER::SANDBOX_NOT_PAUSED',
    verb: string,
  ): ApiError {
    const code =
      this.#context.runtime.dialect === 'DOCKER' ? dockerCode : 'KUBERNETES::INVALID_STATE';
    const message = `Sandbox ${sandbox.id} cannot be ${verb}: it is ${statusOf(sandbox).state}.`;
    return lifecycleError(code, message);
  }
}
