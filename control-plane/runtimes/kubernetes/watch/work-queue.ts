import pLimit from 'p-limit';
import { messageOf, type Logger } from '../../../../shared/logger.ts';

const AT_ONCE = 4;
const RETRY_MS = 2000;

/** Brings named objects into line in the background: a few at a time, and again after a failure. */
export class WorkQueue {
  readonly #what: string;
  readonly #log: Logger;
  readonly #work: (name: string) => Promise<boolean>;
  readonly #limit = pLimit(AT_ONCE);
  readonly #queued = new Set<string>();
  #lastComplaint = 0;
  #closed = false;

  /** `work` resolves to whether it is done: a write that lost to another is not. */
  constructor(what: string, log: Logger, work: (name: string) => Promise<boolean>) {
    this.#what = what;
    this.#log = log;
    this.#work = work;
  }

  add(name: string): void {
    if (this.#queued.has(name)) return;
    this.#queued.add(name);
    void this.#limit(async () => {
      this.#queued.delete(name);
      if (this.#closed || (await this.#work(name).catch((error) => this.#complain(error)))) return;
      setTimeout(() => this.add(name), RETRY_MS).unref();
    });
  }

  close(): void {
    this.#closed = true;
  }

  /** What fails for one object tends to fail for all of them. */
  #complain(error: unknown): false {
    if (!this.#closed && Date.now() - this.#lastComplaint > 60_000) {
      this.#lastComplaint = Date.now();
      this.#log.warn(`Cannot ${this.#what}; retrying. ${messageOf(error)}`);
    }
    return false;
  }
}
