import pLimit from 'p-limit';
import { messageOf } from '../errors.ts';
import type { Sandbox } from '../sdk.ts';
import type { Telemetry } from '../telemetry.ts';
import { InFlight, pause, sharedAbortController } from '../waiting.ts';
import { closeHandle, type Server } from './server.ts';

/** The waits before the attempts that are made even by a stopped pool. */
const PROMPT_DELAYS_MS = [0, 100, 200, 400, 800];
const FIRST_SLOW_DELAY_MS = 1000;
const MAX_SLOW_DELAY_MS = 30_000;
const CONCURRENCY = 16;

interface Chore {
  /** True when there is nothing left to do. */
  attempt(): Promise<boolean>;
  fields: Record<string, unknown>;
}

/** Gets rid of sandboxes that nobody will receive. It never throws, and outlasts server outages. */
export class Janitor {
  readonly #server: Server;
  readonly #telemetry: Telemetry;
  readonly #limit = pLimit(CONCURRENCY);
  readonly #chores = new InFlight();
  #patience: AbortController | undefined;
  #patienceMs = 0;

  constructor(server: Server, telemetry: Telemetry) {
    this.#server = server;
    this.#telemetry = telemetry;
  }

  /** From now on, failed chores are tried again in the background, for as long as a sandbox lives. */
  start(lifetimeSeconds: number): void {
    this.#patienceMs = lifetimeSeconds * 1000;
    this.#patience = sharedAbortController();
  }

  /** Gives background chores one last attempt, so that the process can exit. */
  stop(): void {
    this.#patience?.abort();
    this.#patience = undefined;
  }

  settled(): Promise<void> {
    return this.#chores.settled();
  }

  /** Resolves after the prompt attempts, with whether the sandbox is gone by then. */
  kill(sandboxId: string, reason: string): Promise<boolean> {
    const fields = { sandbox_id: sandboxId, reason };
    this.#telemetry.log('debug', 'killing sandbox', fields);
    return this.#take({ fields, attempt: () => this.#server.kill(sandboxId).then(() => true) });
  }

  discard(sandbox: Sandbox, reason: string): Promise<boolean> {
    closeHandle(sandbox);
    return this.kill(sandbox.id, reason);
  }

  /** Kills the sandbox with this label, if there is one now or one appears within `watchMs`. */
  hunt(key: string, value: string, watchMs: number): void {
    const until = performance.now() + watchMs;
    const attempt = async (): Promise<boolean> => {
      const found = await this.#server.find(key, value);
      for (const sandboxId of found) void this.kill(sandboxId, 'create reply lost');
      return found.length > 0 || performance.now() >= until;
    };
    void this.#take({ attempt, fields: { metadata: `${key}=${value}` } });
  }

  #take(chore: Chore): Promise<boolean> {
    return this.#chores.track(this.#promptly(chore));
  }

  async #promptly(chore: Chore): Promise<boolean> {
    for (const delay of PROMPT_DELAYS_MS) {
      await pause(delay);
      if (await this.#attempt(chore)) return true;
    }
    void this.#chores.track(this.#patiently(chore));
    return false;
  }

  async #patiently(chore: Chore): Promise<void> {
    const deadline = performance.now() + this.#patienceMs;
    let delay = FIRST_SLOW_DELAY_MS;
    while (this.#patience && performance.now() < deadline) {
      await pause(delay, this.#patience.signal);
      if (await this.#attempt(chore)) return;
      delay = Math.min(delay * 2, MAX_SLOW_DELAY_MS);
    }
    this.#telemetry.log(
      'warn',
      'clean-up given up; a sandbox may run until it expires',
      chore.fields,
    );
  }

  async #attempt(chore: Chore): Promise<boolean> {
    try {
      return await this.#limit(() => chore.attempt());
    } catch (error) {
      this.#telemetry.log('warn', 'clean-up failed', { ...chore.fields, error: messageOf(error) });
      return false;
    }
  }
}
