import { join } from 'node:path';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { parseConfig } from '../../../control-plane/config/load.ts';
import { ApiError } from '../../../control-plane/errors.ts';
import { Claims } from '../../../control-plane/lifecycle/claims.ts';
import type { CreateRequest } from '../../../control-plane/lifecycle/create-request.ts';
import { createLifecycle } from '../../../control-plane/lifecycle/lifecycle.ts';
import type { Observation } from '../../../control-plane/lifecycle/sandbox.ts';
import type { Runtime } from '../../../control-plane/runtimes/runtime.ts';
import { openSqliteStores } from '../../../control-plane/store/sqlite.ts';
import type { IntentSource } from '../../../shared/intent-queue.ts';
import { encodeIntent, type Intent } from '../../../shared/intent.ts';
import { createLogger } from '../../../shared/logger.ts';
import { tempFolder, type Scope } from '../../support/scope.ts';

type Call = 'create' | 'stop' | 'start' | 'remove';

const WAKE_TURNS = 8;
const log = createLogger('silent');

/**
 * The real lifecycle and the real SQLite store, on a clock that the test moves, with a runtime
 * and a queue that it can watch and break.
 */
export class Simulation {
  wall = Date.UTC(2030, 0, 1);
  monotonic = 0;
  readonly calls: { call: Call; id: string; at: number }[] = [];
  readonly states = new Map<string, Observation['state']>();
  /** Runs before each runtime call takes effect. It may wait, or throw. */
  beforeCall: (call: Call, id: string) => unknown = () => {};
  engineAway = false;
  /** Runs before each look at the queue's depth. It may wait. */
  beforeDepth: () => unknown = () => {};
  readonly replicas: ReturnType<Simulation['startReplica']>[] = [];
  readonly #path: string;
  readonly #scope: Scope;
  readonly #queue: string[] = [];
  #queueUpSince: number | undefined = 0;
  #started = 0;

  constructor(scope: Scope, replicas = 1) {
    this.#scope = scope;
    this.#path = join(tempFolder(scope), 'store.db');
    while (this.replicas.length < replicas) this.replicas.push(this.startReplica());
  }

  get sandboxes() {
    return this.replicas[0].sandboxes;
  }

  get queueIsUp() {
    return this.#queueUpSince !== undefined;
  }

  startReplica() {
    const toml =
      '[server]\napi_key = "k"\n[runtime]\ntype = "process"\n[renew_intent]\nenabled = true';
    const { store, history, close } = openSqliteStores(this.#path, log);
    const replica = { alive: true, handle: async (_payload: string) => {} };
    const intents: IntentSource = {
      consume: (_concurrency, handle) => (replica.handle = handle),
      lock: async () => () => {},
      depth: async () => {
        if (!this.queueIsUp) throw new Error('the queue is away');
        await this.beforeDepth();
        await this.deliver();
        return 0;
      },
      reachableSince: () => this.#queueUpSince,
      close: async () => {},
    };
    const backend = { runtime: this.#runtime(() => replica.alive), store, history, close };
    const lifecycle = createLifecycle(parseConfig(toml).config, backend, {
      log,
      intents,
      clock: { now: () => this.wall, monotonic: () => this.monotonic },
      claims: new Claims(`host-${this.#started++}`),
    });
    /** As `kill -9`: nothing more of this replica reaches the store or the runtime. */
    const kill = async () => {
      if (!replica.alive) return;
      replica.alive = false;
      lifecycle.gate.close();
      await close();
    };
    this.#scope.teardown(kill);
    return Object.assign(replica, lifecycle, { store, kill });
  }

  async restart(index = 0) {
    await this.replicas[index].kill();
    this.replicas[index] = this.startReplica();
  }

  setQueue(up: boolean) {
    this.#queueUpSince = up ? (this.#queueUpSince ?? this.monotonic) : undefined;
    if (!up) this.#queue.length = 0;
  }

  /** Returns whether the queue took it. */
  push(intent: Intent) {
    return this.queueIsUp && this.#queue.push(encodeIntent(intent)) > 0;
  }

  async deliver() {
    const alive = this.replicas.filter((replica) => replica.alive);
    if (alive.length === 0) return;
    const payloads = this.#queue.splice(0);
    await Promise.all(
      payloads.map((payload, n) =>
        alive[(n + this.monotonic / 500) % alive.length].handle(payload),
      ),
    );
    // A wake goes on in the background, a turn for each write. Simulated time must not outrun it.
    for (let turn = 0; payloads.length > 0 && turn < WAKE_TURNS; turn++) await nextTurn();
  }

  async use(sandboxId: string, wake?: boolean) {
    this.push({ sandboxId, observedAt: this.wall, wake });
    await this.deliver();
  }

  /** Lets every replica act on what is due, all at once. */
  async tick() {
    const alive = this.replicas.filter((replica) => replica.alive);
    await Promise.all(alive.map((replica) => replica.store.refresh()));
    await Promise.all(alive.map((replica) => replica.scheduler.tick()));
  }

  /** Time passes in steps short enough not to look like a frozen process. */
  async pass(seconds: number, stepMs = 1000) {
    for (let left = seconds * 1000; left > 0; left -= stepMs) {
      this.wall += stepMs;
      this.monotonic += stepMs;
      await this.tick();
    }
  }

  create(fields: Partial<CreateRequest> = {}, options = {}) {
    const request: CreateRequest = {
      entrypoint: ['app'],
      env: {},
      resourceLimits: {},
      credentialProxy: false,
      volumes: [],
      extensions: {},
      metadata: {},
      timeoutMs: null,
      secureAccess: false,
      ...fields,
    };
    return this.sandboxes.create(request, { waitMs: 20_000, ...options });
  }

  /** Holds the next runtime call of one kind until `release` or `fail`. */
  holdNext(kind: Call) {
    const held = { release: () => {}, fail: (_error: Error) => {} };
    const reached = new Promise<string>((resolve) => {
      this.beforeCall = (call, id) => {
        if (call !== kind) return;
        this.beforeCall = () => {};
        resolve(id);
        return new Promise<void>((release, fail) => Object.assign(held, { release, fail }));
      };
    });
    return Object.assign(held, { reached });
  }

  /** Resolves once the first replica's store has refused one such write. */
  failNextWrite(method: 'replace' | 'recordActivity') {
    const { store } = this.replicas[0];
    const write = store[method];
    return new Promise<void>((failed) => {
      store[method] = async () => {
        Object.assign(store, { [method]: write });
        failed();
        throw new ApiError(503, 'STORE::UNAVAILABLE', 'The disk is full.');
      };
    });
  }

  callsOf(id: string) {
    return this.calls.filter((call) => call.id === id).map(({ call }) => call);
  }

  #runtime(isAlive: () => boolean): Runtime {
    const outage = () =>
      this.engineAway ? new ApiError(503, 'AWAY', 'The engine is away.') : undefined;
    const observe = (id: string) => {
      if (this.engineAway) throw outage();
      const state = this.states.get(id);
      return state && { state, since: 0, location: { address: '127.0.0.1', instance: id } };
    };
    const act =
      (call: Call, state?: Observation['state']) =>
      async ({ id }: { id: string }) => {
        await this.beforeCall(call, id);
        if (!isAlive()) throw new Error('killed');
        this.calls.push({ call, id, at: this.wall });
        if (state === undefined) this.states.delete(id);
        else this.states.set(id, state);
        return observe(id) as never;
      };
    return {
      dialect: 'DOCKER',
      validate: async () => {},
      observe: async ({ id }) => observe(id),
      create: act('create', 'Running'),
      stop: act('stop', 'Paused'),
      start: act('start', 'Running'),
      remove: act('remove'),
      endpoint: () => '',
      diagnostics: undefined as never,
      outage,
    };
  }
}
