import type { SendHandle } from 'node:child_process';
import cluster, { type Worker } from 'node:cluster';
import { extname } from 'node:path';
import { fileURLToPath } from 'node:url';
import { backoffMs } from '../../shared/backoff.ts';
import type { Logger } from '../../shared/logger.ts';
import { within } from '../../shared/within.ts';
import type { ListeningHandle } from '../relay/acceptors.ts';
import type { Primary, Serving } from '../serving.ts';
import { sumReadings, withoutGauges, type Readings } from '../telemetry/readings.ts';
import type { RouteChange, ToPrimary, ToWorker, WorkerOptions } from './messages.ts';

/** One worker, as the primary knows it. */
interface Member {
  worker: Worker;
  stage: 'loading' | 'starting' | 'listening';
  readings: Readings;
  /** Set while it owes readings. */
  reading: { done: Promise<void>; finish(): void } | undefined;
  exited: Promise<void>;
}

const ROUTES_PER_MESSAGE = 1000;
/** A stuck worker must not hold up a scrape; its last readings stand in. */
const READ_TIMEOUT_MS = 1000;
/** What a worker gets beyond the drain timeout, before it is killed. */
const EXIT_GRACE_MS = 3000;
const MAX_RESTART_DELAY_MS = 5000;
/** Each lets a busy worker accept once more in a turn, and costs a quiet one a failed call. */
const SOCKET_COPIES = 7;

/** Serves clients in worker processes, keeps their route tables in step, and replaces the dead. */
export class WorkerPool implements Serving {
  port = 0;

  readonly #options: WorkerOptions;
  readonly #primary: Primary;
  readonly #log: Logger;
  readonly #members = new Set<Member>();
  #portToOpen: number;
  #unsent: RouteChange[] = [];
  #departed: Readings = {};
  #restarts = 0;
  #failuresInARow = 0;
  #starting: { size: number; resolve(): void; reject(error: Error): void } | undefined;
  #draining = false;

  constructor(options: WorkerOptions, primary: Primary, log: Logger) {
    this.#options = options;
    this.#primary = primary;
    this.#log = log;
    this.#portToOpen = options.serving.listener.port;
    primary.table.subscribe((id, route) => {
      if (this.#unsent.push(route ?? id) === 1) queueMicrotask(() => this.#sendChanges());
    });
  }

  /** Resolves when all listen. If one cannot, the rest are stopped. */
  async start(size: number): Promise<void> {
    // Workers accept for themselves. By default every connection would pass through the primary.
    cluster.schedulingPolicy = cluster.SCHED_NONE;
    const exec = fileURLToPath(new URL(`worker${extname(import.meta.url)}`, import.meta.url));
    cluster.setupPrimary({ exec, args: [], serialization: 'advanced' });
    try {
      await new Promise<void>((resolve, reject) => {
        this.#starting = { size, resolve, reject };
        for (let count = 0; count < size; count++) this.#fork();
      });
    } catch (error) {
      await this.drain();
      throw error;
    } finally {
      this.#starting = undefined;
    }
  }

  workers(): number {
    return [...this.#members].filter(({ stage }) => stage === 'listening').length;
  }

  async read(): Promise<Readings> {
    const asked = [...this.#members].filter(({ stage }) => stage !== 'loading');
    await within(READ_TIMEOUT_MS, Promise.all(asked.map(askForReadings)));
    const living = Array.from(this.#members, ({ readings }) => readings);
    return sumReadings([...living, this.#departed, { worker_restarts_total: this.#restarts }]);
  }

  async drain(): Promise<void> {
    this.#draining = true;
    const members = [...this.#members];
    for (const { worker, stage } of members) {
      if (stage === 'loading') worker.process.kill('SIGKILL');
      else send(worker, { type: 'drain' });
    }
    const exited = Promise.all(members.map(({ exited }) => exited));
    await within(this.#options.serving.drainTimeoutMs + EXIT_GRACE_MS, exited);
    for (const { worker } of this.#members) worker.process.kill('SIGKILL');
    await exited;
  }

  #fork(): void {
    if (this.#draining) return;
    const worker = cluster.fork();
    // `close` comes after the worker's last message, and also when it could not be spawned.
    const exited = new Promise<void>((resolve) => {
      worker.process.once('close', (code, signal) => {
        this.#bury(member, signal ?? `exit code ${code}`);
        resolve();
      });
    });
    const member: Member = { worker, stage: 'loading', readings: {}, reading: undefined, exited };
    this.#members.add(member);
    worker.on('message', (message: ToPrimary, socket: unknown) => {
      if (socket) void returnCopies(member, socket as ListeningHandle);
      this.#handle(member, message);
    });
    worker.on('error', (err) => this.#log.warn({ err }, 'cannot reach a worker'));
  }

  #bury(member: Member, cause: string): void {
    this.#members.delete(member);
    member.reading?.finish();
    this.#departed = sumReadings([this.#departed, withoutGauges(member.readings)]);
    if (this.#draining) return;
    if (this.#starting)
      return this.#starting.reject(new Error(`a worker ended at start: ${cause}`));
    // The socket closes with its last worker, and port 0 would then mean another port.
    if (this.workers() === 0) this.#portToOpen = this.port;
    this.#restarts++;
    this.#log.error({ worker: member.worker.process.pid, cause }, 'a worker ended; replacing it');
    setTimeout(() => this.#fork(), backoffMs(++this.#failuresInARow, MAX_RESTART_DELAY_MS));
  }

  #handle(member: Member, message: ToPrimary): void {
    const { table, catchUp, activity } = this.#primary;
    switch (message.type) {
      case 'loaded':
        return this.#brief(member);
      case 'listening':
        member.stage = 'listening';
        this.port = message.port;
        this.#failuresInARow = 0;
        this.#log.info({ worker: member.worker.process.pid }, 'a worker serves');
        if (this.workers() === this.#starting?.size) this.#starting.resolve();
        return;
      case 'failed':
        if (this.#starting) return this.#starting.reject(new Error(message.problem));
        return this.#log.error({ err: message.problem }, 'a worker cannot start');
      case 'catch-up':
        return void catchUp(message.ids).then((answered) => {
          this.#sendChanges();
          send(member.worker, { type: 'caught-up', round: message.round, answered });
        });
      case 'activity':
        for (const intent of message.intents) {
          const route = table.find(intent.sandboxId)?.route;
          if (route !== undefined) activity?.throttle.merge(route, intent);
        }
        return;
      case 'wake':
        return activity?.wake(message.ids);
      case 'attempts':
        for (const other of this.#briefed()) if (other !== member.worker) send(other, message);
        return;
      case 'readings':
        member.readings = message.readings;
        member.reading?.finish();
        member.reading = undefined;
    }
  }

  #brief(member: Member): void {
    const { serving } = this.#options;
    const listener = { ...serving.listener, port: this.#portToOpen };
    const options = { ...this.#options, serving: { ...serving, listener } };
    member.stage = 'starting';
    send(member.worker, { type: 'start', options });
    sendRoutes(member.worker, this.#primary.table.routes());
    send(member.worker, { type: 'listen' });
  }

  #sendChanges(): void {
    for (const worker of this.#briefed()) sendRoutes(worker, this.#unsent);
    this.#unsent = [];
  }

  #briefed(): Worker[] {
    return [...this.#members].flatMap(({ stage, worker }) => (stage === 'loading' ? [] : worker));
  }
}

function askForReadings(member: Member): Promise<void> {
  if (member.reading === undefined) {
    let finish = (): void => {};
    const done = new Promise<void>((resolve) => (finish = resolve));
    member.reading = { done, finish };
    send(member.worker, { type: 'read' });
  }
  return member.reading.done;
}

async function returnCopies({ worker, exited }: Member, socket: ListeningHandle): Promise<void> {
  const sendOne = (): Promise<unknown> =>
    new Promise((resolve) => {
      worker.send(
        { type: 'acceptor' } satisfies ToWorker,
        socket as unknown as SendHandle,
        resolve,
      );
    });
  // Sends to a worker that dies may never finish, and the port must not stay open for them.
  await Promise.race([Promise.all(Array.from({ length: SOCKET_COPIES }, sendOne)), exited]);
  socket.close();
}

function sendRoutes(worker: Worker, changes: readonly RouteChange[]): void {
  for (let start = 0; start < changes.length; start += ROUTES_PER_MESSAGE) {
    send(worker, { type: 'routes', changes: changes.slice(start, start + ROUTES_PER_MESSAGE) });
  }
}

/** A send fails only to a worker that is ending, and its replacement is told everything anew. */
function send(worker: Worker, message: ToWorker): void {
  worker.send(message, () => {});
}
