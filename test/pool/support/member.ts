// One process of a shared pool. It acquires, prints the id and kills, until it gets SIGTERM.
import { setTimeout as sleep } from 'node:timers/promises';
import { Redis } from 'ioredis';
import { PoolEmptyException, SandboxPool } from '../../../pool/index.ts';
import { RedisPoolStateStore } from '../../../pool/redis.ts';

const [dsn, options] = process.argv.slice(2);
const client = new Redis(dsn);
const pool = SandboxPool.create({
  ...JSON.parse(options),
  stateStore: new RedisPoolStateStore({ client }),
});
await pool.start();

let running = true;
process.once('SIGTERM', () => (running = false));

async function consume() {
  while (running) {
    try {
      const sandbox = await pool.acquire({ policy: 'FAIL_FAST' });
      console.log(`acquired ${sandbox.id}`);
      await sandbox.kill();
      await sandbox.close();
    } catch (error) {
      if (!(error instanceof PoolEmptyException) || error.cause) throw error;
      await sleep(100);
    }
  }
}

await Promise.all([consume(), consume(), consume()]);
await pool.shutdown();
await client.quit();
