import type { ApiError } from '../errors.ts';
import type { Claims } from './claims.ts';
import type { Context } from './context.ts';
import type { Lookout } from './lookout.ts';
import { NEVER, nextStep, type Change, type Circumstances, type Step } from './next-step.ts';
import type { Operations } from './operations.ts';
import type { Sandbox } from './sandbox.ts';

export interface StepperParts {
  readonly claims: Claims;
  readonly operations: Operations;
  readonly lookout: Lookout;
  readonly seesTraffic: boolean;
  readonly failureTtlMs: number;
}

/** Where stepping stopped: the record as it was last read, and the step that was not taken. */
interface Position {
  readonly sandbox: Sandbox | undefined;
  readonly step: Step;
}

/** No sandbox needs this many steps in a row, unless its record keeps changing underneath. */
const MAX_STEPS = 16;

/** Takes the steps that `nextStep` names for one sandbox. When to do so is the scheduler's matter. */
export class Stepper {
  readonly #context: Context;
  readonly #parts: StepperParts;
  #closed = false;

  constructor(context: Context, parts: StepperParts) {
    this.#context = context;
    this.#parts = parts;
  }

  circumstances(): Circumstances {
    const { claims, lookout, seesTraffic, failureTtlMs } = this.#parts;
    const { now, watchedMs, sinceClockStepMs } = lookout.look();
    return {
      now,
      watchedMs,
      sinceClockStepMs,
      seesTraffic,
      failureTtlMs,
      claim: (kind) => claims.claim(kind, now),
      holderOf: (operation) => claims.holderOf(operation, now, sinceClockStepMs),
    };
  }

  stepOf(sandbox: Sandbox | undefined): Step {
    return sandbox === undefined ? NEVER : nextStep(sandbox, this.circumstances());
  }

  /**
   * Stores the changes that are due, and makes no runtime call. A deadline that traffic could still
   * move is acted on only if the caller has `ruledOut` such traffic.
   */
  async decide(id: string, ruledOut?: Change['unless']): Promise<Position> {
    for (let steps = 0; ; steps++) {
      const sandbox = await this.#context.store.load(id);
      const step = this.stepOf(sandbox);
      const ready = step.kind === 'change' && (step.unless ?? ruledOut) === ruledOut;
      if (sandbox === undefined || !ready || steps === MAX_STEPS) return { sandbox, step };
      await this.#apply(sandbox, step);
    }
  }

  /** Decides and calls the runtime by turns. Also gives the first stop or start that it refused. */
  async advance(id: string): Promise<{ step: Step; refusal?: ApiError }> {
    let refusal: ApiError | undefined;
    for (let calls = 0; ; calls++) {
      const { sandbox, step } = await this.decide(id);
      if (sandbox === undefined || step.kind !== 'perform' || calls === MAX_STEPS || this.#closed) {
        return { step, refusal };
      }
      const refused = await this.#parts.operations.perform(sandbox, step.operation);
      refusal ??= refused;
    }
  }

  /** Begins no more runtime calls. */
  close(): void {
    this.#closed = true;
    this.#parts.operations.close();
  }

  async #apply(sandbox: Sandbox, { next, event }: Change): Promise<void> {
    const { store, clock, metrics, report } = this.#context;
    if ((await store.replace(sandbox, next)) === undefined || event === undefined) return;
    report(sandbox.id, event);
    if (event.type === 'expired') metrics.expired(sandbox, clock.now());
  }
}
