// The program of a worker process. node:cluster ends it when its primary has gone.
import type { SendHandle } from 'node:child_process';
import { ActivityThrottle } from '../../shared/activity-throttle.ts';
import { messageOf } from '../../shared/logger.ts';
import { Attempts, type Attempt } from '../phases/attempts.ts';
import type { ListeningHandle } from '../relay/acceptors.ts';
import { inRounds } from '../routes/look-ups.ts';
import { RouteTable } from '../routes/table.ts';
import { startServing, type Primary, type Serving } from '../serving.ts';
import { openLog } from '../telemetry/log.ts';
import { readProcess } from '../telemetry/readings.ts';
import type { ToPrimary, ToWorker, WorkerOptions } from './messages.ts';

/** How much fresher the primary's news of a sandbox is than the intents that it sends. */
const REPORTS_PER_INTERVAL = 10;
const SHARE_ATTEMPTS_MS = 50;
/** Past this, an attempt counts only in the worker that saw it. */
const MAX_SHARED_ATTEMPTS = 500;

/** Resolves when the message has been written, so that a stuck primary causes no backlog here. */
function send(message: ToPrimary, socket?: ListeningHandle): Promise<void> {
  const handle = socket as SendHandle;
  return new Promise((resolve) => process.send?.(message, handle, {}, () => resolve()));
}

class Worker {
  readonly #options: WorkerOptions;
  readonly #primary: Primary;
  readonly #attempts: Attempts;
  #unshared: Attempt[] = [];
  #serving: Serving | undefined;
  #round = 0;
  #finishRound: ((answered: boolean) => void) | undefined;
  #draining = false;

  constructor(options: WorkerOptions) {
    const throttle = new ActivityThrottle({
      minIntervalMs: options.serving.minIntervalMs,
      reportsPerInterval: REPORTS_PER_INTERVAL,
      push: (intents) => send({ type: 'activity', intents }),
    });
    const wake = (ids: readonly string[]): void => void send({ type: 'wake', ids });
    this.#options = options;
    this.#attempts = new Attempts(options.serving.maxAuthFailures, (seen) => this.#share(seen));
    this.#primary = {
      table: new RouteTable(options.byObjectName),
      // The primary paces the rounds of all workers.
      catchUp: inRounds((ids) => this.#catchUp(ids), 0),
      activity: options.intents ? { throttle, wake } : undefined,
    };
  }

  async handle(
    message: Exclude<ToWorker, { type: 'start' }>,
    socket?: ListeningHandle,
  ): Promise<void> {
    switch (message.type) {
      case 'routes':
        for (const change of message.changes) {
          if (typeof change === 'string') this.#primary.table.delete(change);
          else this.#primary.table.put(change);
        }
        return;
      case 'listen':
        return this.#listen();
      case 'acceptor':
        return socket && this.#serving?.acceptors?.add(socket);
      case 'caught-up':
        if (message.round === this.#round) this.#finishRound?.(message.answered);
        return;
      case 'attempts':
        return message.attempts.forEach((attempt) => this.#attempts.absorb(attempt));
      case 'read':
        return this.#sendReadings();
      case 'drain':
        return this.#drain();
    }
  }

  async #listen(): Promise<void> {
    const { serving, logging } = this.#options;
    try {
      this.#serving = await startServing(serving, this.#primary, this.#attempts, openLog(logging));
      const { port, acceptors } = this.#serving;
      await send({ type: 'listening', port }, acceptors?.original);
    } catch (error) {
      await send({ type: 'failed', problem: messageOf(error) });
      process.exit(1);
    }
  }

  #catchUp(ids: readonly string[]): Promise<boolean> {
    void send({ type: 'catch-up', round: ++this.#round, ids });
    return new Promise((resolve) => (this.#finishRound = resolve));
  }

  #share(attempt: Attempt): void {
    if (this.#unshared.length >= MAX_SHARED_ATTEMPTS || this.#unshared.push(attempt) > 1) return;
    setTimeout(() => {
      void send({ type: 'attempts', attempts: this.#unshared });
      this.#unshared = [];
    }, SHARE_ATTEMPTS_MS);
  }

  async #sendReadings(): Promise<void> {
    const readings = { ...(await this.#serving?.read()), ...readProcess() };
    await send({ type: 'readings', readings });
  }

  async #drain(): Promise<void> {
    if (this.#draining) return;
    this.#draining = true;
    await this.#serving?.drain();
    await this.#primary.activity?.throttle.close();
    await this.#sendReadings();
    process.exit(0);
  }
}

let worker: Worker | undefined;
process.on('message', (message: ToWorker, socket: unknown) => {
  if (message.type === 'start') worker = new Worker(message.options);
  else void worker?.handle(message, socket as ListeningHandle | undefined);
});
// A terminal and systemd signal every process of the group, not just the primary.
for (const signal of ['SIGTERM', 'SIGINT']) {
  process.on(signal, () => void (worker?.handle({ type: 'drain' }) ?? process.exit(0)));
}
void send({ type: 'loaded' });
