import pLimit from 'p-limit';
import { within } from '../../../../shared/within.ts';

/** After this the next may begin, so that a start that hangs holds up no other. */
const MAX_TURN_MS = 500;

/**
 * Paces the starts of new containers to one for every two of the engine's CPUs. Each makes the
 * engine run dozens of programs, and a burst of them starves running sandboxes and this server.
 */
export class StartQueue {
  readonly #limit = pLimit(1);

  run<T>(engineCpus: number | undefined, start: () => Promise<T>): Promise<T> {
    this.#limit.concurrency = engineCpus ? Math.ceil(engineCpus / 2) : Infinity;
    return new Promise((resolve, reject) => {
      void this.#limit(() => within(MAX_TURN_MS, start().then(resolve, reject)));
    });
  }
}
