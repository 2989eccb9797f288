import {
  InMemoryPoolStateStore,
  SandboxPool,
  type PoolMetric,
  type SandboxPoolOptions,
} from '../../../pool/index.ts';
import { eventually } from '../../support/eventually.ts';
import type { Scope } from '../../support/scope.ts';
import { startScriptedServer } from './scripted-server.ts';

export const NAME = 'workers';

/** A scripted server, a store, and pools on them that the scope shuts down. */
export async function setUp(scope: Scope) {
  const server = await startScriptedServer(scope);
  const store = new InMemoryPoolStateStore();
  const connectionConfig = { domain: server.domain };
  const logs: Record<string, unknown>[] = [];
  const metrics: PoolMetric[] = [];
  const log = (message: string, fields?: object) => void logs.push({ message, ...fields });

  function create(options: Partial<SandboxPoolOptions> = {}) {
    const pool = SandboxPool.create({
      poolName: NAME,
      maxIdle: 2,
      stateStore: store,
      connectionConfig,
      creationSpec: { image: 'app' },
      logger: { debug: log, info: log, warn: log },
      onMetric: (metric) => metrics.push(metric),
      ...options,
    });
    scope.teardown(() => pool.shutdown(false));
    return pool;
  }

  async function start(options?: Partial<SandboxPoolOptions>) {
    const pool = create(options);
    await pool.start();
    return pool;
  }

  async function startFull(options?: Partial<SandboxPoolOptions>) {
    const pool = await start(options);
    await filled(pool);
    return pool;
  }

  /** Keeps every pool from refilling. */
  const takeLock = () =>
    eventually('the lock', () => store.tryAcquirePrimaryLock(NAME, 'outsider', 600));
  const idleIds = async () => (await store.snapshotIdleEntries(NAME)).map((e) => e.sandboxId);
  const gone = (id: string) => eventually(`${id} to be killed`, () => !server.sandboxes.has(id));
  const emptied = () => eventually('an empty server', () => server.sandboxes.size === 0);

  return {
    server,
    store,
    connectionConfig,
    logs,
    metrics,
    create,
    start,
    startFull,
    takeLock,
    idleIds,
    gone,
    emptied,
  };
}

export function filled(pool: SandboxPool) {
  return eventually('a full pool', async () => {
    const { idleCount, maxIdle, inFlightOperations } = await pool.snapshot();
    return idleCount === maxIdle && inFlightOperations === 0;
  });
}

/** What a promise rejects with. */
export function failureOf(promise: Promise<unknown>) {
  return promise.then(
    () => Promise.reject(new Error('expected a rejection')),
    (error) => error,
  );
}
