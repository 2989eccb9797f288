import { messageOf } from '../../shared/logger.ts';
import { asApiError, lifecycleError, type ApiError } from '../errors.ts';
import { CLAIM_MS, type Claims } from './claims.ts';
import type { Context } from './context.ts';
import type { LaunchSpec } from './create-request.ts';
import type { Observation, Operation, Sandbox } from './sandbox.ts';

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
    const { runtime, store } = this.#context;
    const heartbeat = setInterval(() => this.#extendClaim(sandbox.id), CLAIM_MS / 3);
    try {
      if (operation.kind === 'remove') {
        await runtime.remove(sandbox);
        await store.remove(sandbox.id);
      } else if (sandbox.ending !== undefined) {
        await this.#finish(sandbox.id, {});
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
    try {
      const observed = await (launch === undefined
        ? this.#recover(sandbox, operation, aborter.signal)
        : runtime.create(sandbox, launch.spec, aborter.signal));
      await this.#finish(id, { observed, activeSince: clock.now() });
    } catch (cause) {
      if (this.#closed) return;
      const error = aborter.signal.aborted ? interrupted(id, 'it was deleted') : asApiError(cause);
      if (launch !== undefined) launch.error = error;
      await this.#fail(id, error);
    } finally {
      this.#creating.delete(id);
    }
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
    throw interrupted(sandbox.id, 'the server stopped');
  }

  async #fail(id: string, { status, code, message }: ApiError): Promise<void> {
    const { runtime, records, clock, report } = this.#context;
    report(id, { type: 'failed', cause: code, message });
    // A client that is still waiting gets the error itself, and no record is left behind.
    const sandbox = await records.update(id, (current) =>
      current.operation?.acknowledged === true && current.ending === undefined
        ? current
        : { ...current, ending: current.ending ?? 'interrupted', operation: undefined },
    );
    if (sandbox === undefined || sandbox.ending !== undefined) return;

    await runtime.remove(sandbox);
    await this.#finish(id, { failure: { status, code, message, at: clock.now() } });
  }

  #finish(id: string, outcome: Partial<Sandbox>): Promise<Sandbox | undefined> {
    return this.#whileOwner(id, (current) => ({ ...current, ...outcome, operation: undefined }));
  }

  #extendClaim(id: string): void {
    const { clock, log } = this.#context;
    this.#whileOwner(id, (current, operation) => ({
      ...current,
      operation: { ...operation, until: clock.now() + CLAIM_MS },
    })).catch((err: unknown) => log.warn({ err, sandbox: id }, 'cannot extend a claim'));
  }

  #whileOwner(
    id: string,
    change: (current: Sandbox, operation: Operation) => Sandbox,
  ): Promise<Sandbox | undefined> {
    return this.#context.records.update(id, (current) =>
      current.operation?.owner === this.#claims.owner
        ? change(current, current.operation)
        : current,
    );
  }
}

export function interrupted(id: string, why: string): ApiError {
  return lifecycleError('SANDBOX::CREATE_INTERRUPTED', `Sandbox ${id} was not started: ${why}.`);
}
