import { Sandbox } from '@alibaba-group/opensandbox';
import { InMemoryPoolStateStore, SandboxPool, type PoolStateStore } from '../pool/index.ts';
import { RedisPoolStateStore } from '../pool/redis.ts';
import { API_KEY } from '../test/support/control-plane.ts';
import { runWithDocker, type TestEngine } from '../test/support/docker.ts';
import { APP, startDockerServer } from '../test/support/docker/server.ts';
import { eventually } from '../test/support/eventually.ts';
import { findProgram } from '../test/support/programs.ts';
import { startRedis } from '../test/support/redis.ts';
import { withScope } from '../test/support/scope.ts';
import { percentile, printTable, progress, type Benchmark } from './report.ts';

const REQUIRED_SPEED_UP = 10;
const TIMEOUT_SECONDS = 600;
/** The SDK's default of 200 ms would add up to that much to each cold create, and flatter the pool. */
const POLL_MS = 10;

export const run: Benchmark = (options) => runWithDocker(import.meta.url, 'measure', options);

export async function measure(engine: TestEngine, { quick }: { quick: boolean }): Promise<void> {
  await withScope(async (scope) => {
    const { port } = await startDockerServer(scope, engine);
    const connectionConfig = { domain: `127.0.0.1:${port}`, apiKey: API_KEY };
    const ways: Record<string, () => Promise<Sandbox>> = {
      'Cold: Sandbox.create': () =>
        Sandbox.create({
          ...APP,
          connectionConfig,
          timeoutSeconds: TIMEOUT_SECONDS,
          healthCheckPollingInterval: POLL_MS,
        }),
    };

    const stores: Record<string, PoolStateStore> = { memory: new InMemoryPoolStateStore() };
    if (findProgram('redis-server'))
      stores.Redis = new RedisPoolStateStore(await startRedis(scope));
    const pools: SandboxPool[] = [];
    for (const [poolName, stateStore] of Object.entries(stores)) {
      const pool = SandboxPool.create({
        poolName,
        maxIdle: 1,
        stateStore,
        connectionConfig,
        creationSpec: APP,
        acquireHealthCheckPollingIntervalMillis: POLL_MS,
        warmupHealthCheckPollingIntervalMillis: POLL_MS,
      });
      await pool.start();
      scope.teardown(() => pool.shutdown().then(() => pool.releaseAllIdle()));
      pools.push(pool);
      ways[`Warm: acquire, ${poolName} store`] = () =>
        pool.acquire({ policy: 'FAIL_FAST', sandboxTimeoutSeconds: TIMEOUT_SECONDS });
    }

    const rounds = quick ? 5 : 20;
    const samples = new Map(Object.keys(ways).map((way) => [way, [] as number[]]));
    for (let round = 0; round <= rounds; round++) {
      progress(round === 0 ? 'one round that is not counted' : `round ${round} of ${rounds}`);
      for (const [way, obtain] of Object.entries(ways)) {
        await eventually('full pools', async () =>
          (await Promise.all(pools.map((pool) => pool.snapshot()))).every((s) => s.idleCount === 1),
        );
        const startedAt = performance.now();
        const sandbox = await obtain();
        if (round > 0) samples.get(way)!.push(performance.now() - startedAt);
        await sandbox.kill();
        await sandbox.close();
      }
    }
    report(samples);
  });
}

function report(samples: Map<string, number[]>): void {
  const [cold, ...warm] = [...samples.values()].map((times) => percentile(times, 0.5));
  printTable(
    `Time to a ready sandbox on Docker (each: SDK handle, execd ping every ${POLL_MS} ms, ` +
      `${TIMEOUT_SECONDS} s timeout set; one at a time)`,
    [...samples].map(([way, times]) => ({
      Way: way,
      Samples: times.length,
      'p50 ms': percentile(times, 0.5).toFixed(1),
      'p90 ms': percentile(times, 0.9).toFixed(1),
      'Speed-up at p50': `${(cold / percentile(times, 0.5)).toFixed(1)}×`,
    })),
  );
  const isMet = cold / Math.max(...warm) >= REQUIRED_SPEED_UP;
  console.log(`Required: ${REQUIRED_SPEED_UP}× at p50. ${isMet ? 'Met' : 'NOT MET'}.`);
}
