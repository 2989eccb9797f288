import { messageOf } from '../../shared/logger.ts';
import { asApiError, isOutage, lifecycleError, type ApiError } from '../errors.ts';
import { CLAIM_MS, type Claims } from './claims.ts';
import type { Context } from './context.ts';
import type { LaunchSpec } from './create-request.ts';
import type { Observation, Operation, Sandbox } from './sandbox.ts';
import { exitEvent } from './status.ts';

/** A create that a client of this replica is waiting for. */
export interface Launch {
  readonly spec: LaunchSpec;
  error?: ApiError;
}

/** Makes the runtime call that a record's `operation` asks for, and stores how it went. */
export class Operations {
  /** Specs hold secrets, so they stay here unless a create has to outlive its request. */
  readonly launches = new Map<string, Launch>();
  readonly #context: Context;
  readonly #claims: Claims;
  readonly #creating = new Map<string, AbortController>();
  #closed = false;

  constructor(context: Context, claims: Claims) {
    this.#context = context;
    this.#claims = claims;
    context.store.subscribe((id, sandbox) => {
      if (sandbox?.ending !== undefined) this.#creating.get(id)?.abort();
    });
  }

  /**
   * Rejects if the operation is still to be done. Resolves to the error of a stop or start that the
   * runtime refused: that operation is over, and its caller decides whether to ask again.
   */
  async perform(sandbox: Sandbox, operation: Operation): Promise<ApiError | undefined> {
    const { runtime, store, clock, log } = this.#context;
    const { id } = sandbox;
    // A claim that has waited for its turn could lapse before the first heartbeat.
    const lapsing = operation.until - clock.now() < CLAIM_MS / 2;
    if (lapsing && !this.#owns(await this.#extendClaim(id))) return undefined;
    const heartbeat = setInterval(() => {
      this.#extendClaim(id).catch((err: unknown) => {
        log.warn({ err, sandbox: id }, 'cannot extend a claim');
      });
    }, CLAIM_MS / 3);
    try {
      if (operation.kind === 'remove') {
        await runtime.remove(sandbox);
        await store.remove(id);
      } else if (sandbox.ending !== undefined) {
        await this.#finish(id, {});
      } else if (operation.kind === 'create') {
        await this.#create(sandbox, operation);
      } else {
        return await this.#stopOrStart(sandbox, operation);
      }
      return undefined;
    } finally {
      clearInterval(heartbeat);
    }
  }

  /** Creates under way are left as they are, for the next replica to finish or undo. */
  close(): void {
    this.#closed = true;
    for (const creating of this.#creating.values()) creating.abort();
  }

  async #stopOrStart(sandbox: Sandbox, { kind }: Operation): Promise<ApiError | undefined> {
    const { runtime, report } = this.#context;
    let observed: Observation;
    try {
      observed = await (kind === 'start'
        ? runtime.start(sandbox)
        : runtime.stop(sandbox, sandbox.hold?.by ?? 'user'));
    } catch (error) {
      report(sandbox.id, { type: 'failed', cause: kind, message: messageOf(error) });
      // A call that timed out may have worked all the same.
      const seen = await runtime.observe(sandbox).catch(() => undefined);
      const unsure = seen === undefined && isOutage(error);
      // Without its hold, a sandbox that did stop would pass for crashed, and never be woken.
      if (unsure && kind === 'stop' && sandbox.hold?.by === 'idle') throw error;
      await this.#finish(sandbox.id, seen === undefined ? {} : { observed: seen });
      return asApiError(error);
    }
    await this.#finish(sandbox.id, { observed });
    return undefined;
  }

  async #create(sandbox: Sandbox, operation: Operation): Promise<void> {
    const { runtime, clock } = this.#context;
    const { id } = sandbox;
    const launch = this.launches.get(id);
    const aborter = new AbortController();
    this.#creating.set(id, aborter);
    let observed: Observation;
    try {
      observed = await (launch === undefined
        ? this.#recover(sandbox, operation, aborter.signal)
        : runtime.create(sandbox, launch.spec, aborter.signal));
    } catch (cause) {
      const aborted = this.#closed ? serverStopped(id) : deletedEarly(id);
      const error = aborter.signal.aborted ? aborted : asApiError(cause);
      if (launch !== undefined) launch.error = error;
      if (!this.#closed) await this.#fail(id, error);
      return;
    } finally {
      this.#creating.delete(id);
    }
    const stored = await this.#finish(id, { observed, activeSince: clock.now() });
    // This replica stalled, and another undid the create before there was anything to remove.
    if (stored === undefined) await runtime.remove(sandbox);
  }

  /** Takes over a create from a replica that died. One that nobody was told about is undone. */
  async #recover(
    sandbox: Sandbox,
    operation: Operation,
    signal: AbortSignal,
  ): Promise<Observation> {
    const { runtime } = this.#context;
    if (operation.acknowledged === true) {
      const observed = await runtime.observe(sandbox);
      if (observed?.state === 'Running') return observed;
      if (operation.spec !== undefined) {
        await runtime.remove(sandbox);
        return runtime.create(sandbox, operation.spec, signal);
      }
      if (observed !== undefined) return observed;
    }
    throw serverStopped(sandbox.id);
  }

  async #fail(id: string, { status, code, message }: ApiError): Promise<void> {
    const { runtime, clock, report } = this.#context;
    report(id, { type: 'failed', cause: code, message });
    // A client that is still waiting gets the error itself, and no record is left behind.
    const sandbox = await this.#whileOwner(id, (current, { acknowledged }) =>
      acknowledged === true && current.ending === undefined
        ? current
        : { ...current, ending: current.ending ?? 'interrupted', operation: undefined },
    );
    if (sandbox === undefined || sandbox.ending !== undefined || !this.#owns(sandbox)) return;

    await runtime.remove(sandbox);
    await this.#finish(id, { failure: { status, code, message, at: clock.now() } });
  }

  async #finish(id: string, outcome: Partial<Sandbox>): Promise<Sandbox | undefined> {
    const done = { ...outcome, operation: undefined };
    const stored = await this.#whileOwner(id, (current) => ({ ...current, ...done }));
    const exit = outcome.observed && exitEvent(outcome.observed);
    if (exit !== undefined) this.#context.report(id, exit);
    return stored;
  }

  #extendClaim(id: string): Promise<Sandbox | undefined> {
    return this.#whileOwner(id, (current, operation) => ({
      ...current,
      operation: { ...operation, until: this.#context.clock.now() + CLAIM_MS },
    }));
  }

  #whileOwner(
    id: string,
    change: (current: Sandbox, operation: Operation) => Sandbox,
  ): Promise<Sandbox | undefined> {
    return this.#context.records.update(id, (current) =>
      current.operation && this.#owns(current) ? change(current, current.operation) : current,
    );
  }

  #owns(sandbox: Sandbox | undefined): boolean {
    return sandbox?.operation?.owner === this.#claims.owner;
  }
}

export function deletedEarly(id: string): ApiError {
  return interrupted(id, 'it was deleted, or expired');
}

function serverStopped(id: string): ApiError {
  return interrupted(id, 'the server stopped');
}

function interrupted(id: string, why: string): ApiError {
  return lifecycleError('SANDBOX::CREATE_INTERRUPTED', `Sandbox ${id} was not started: ${why}.`);
}
