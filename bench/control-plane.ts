import { setTimeout as sleep } from 'node:timers/promises';
import { DEFAULT_QUEUE_KEY, encodeIntent } from '../shared/intent.ts';
import { renewalToml, startServer } from '../test/support/control-plane.ts';
import { inParallel, optIn } from '../test/support/deployment.ts';
import { eventually } from '../test/support/eventually.ts';
import { findProgram } from '../test/support/programs.ts';
import { startRedis } from '../test/support/redis.ts';
import { withScope } from '../test/support/scope.ts';
import { percentile, printTable, progress, type Benchmark } from './report.ts';

const ROUNDS = 5;

async function median(work: () => Promise<number>): Promise<number> {
  const results = [];
  for (let round = 0; round < ROUNDS; round++) results.push(await work());
  return percentile(results, 0.5);
}

async function time(work: () => Promise<unknown>): Promise<number> {
  const startedAt = performance.now();
  await work();
  return performance.now() - startedAt;
}

/** One server on the process runtime, whose sandboxes are real sleeping processes. */
export const run: Benchmark = ({ quick }) =>
  withScope(async (scope) => {
    if (findProgram('redis-server') === undefined)
      return console.log('Skipped: redis-server is not installed.');
    const { dsn, client } = await startRedis(scope);
    const server = await startServer(scope, { toml: renewalToml(dsn) });
    const renewed = () => server.metric('gate_outcomes_total{outcome="renewed"');
    const commands = async () =>
      Number(/total_commands_processed:(\d+)/.exec(await client.info('stats'))![1]);
    const ids: string[] = [];
    const rows = [];

    for (const size of quick ? [100, 1000] : [1000, 10_000]) {
      progress(`creating sandboxes up to ${size}`);
      const create = async () => (await server.create({ timeout: 3600, ...optIn(7200) })).id;
      ids.push(...(await inParallel(size - ids.length, create)));

      progress('restarting, listing, and renewing all');
      const restartMs = await median(() => time(server.restart));
      const listMs = await median(() =>
        time(() => server.call('GET', '/v1/sandboxes?pageSize=200')),
      );
      let commandsEach = 0;
      const renewMs = await median(async () => {
        await sleep(1100);
        const [before, commandsBefore] = [await renewed(), await commands()];
        const payloads = ids.map((sandboxId) =>
          encodeIntent({ sandboxId, observedAt: Date.now() }),
        );
        const elapsed = await time(async () => {
          await client.lpush(DEFAULT_QUEUE_KEY, payloads);
          await eventually(
            'the queue to empty',
            async () => (await client.llen(DEFAULT_QUEUE_KEY)) === 0,
            120_000,
          );
          await eventually('every renewal', async () => (await renewed()) === before + size);
        });
        commandsEach = ((await commands()) - commandsBefore) / size;
        return elapsed;
      });
      rows.push({
        Sandboxes: size,
        'List, 200 a page (ms)': listMs.toFixed(1),
        'Restart after kill -9 (ms)': Math.round(restartMs),
        'Renew all (ms)': Math.round(renewMs),
        'Intents/s (required: 2,000)': Math.round((size / renewMs) * 1000),
        'Redis commands a renewal': commandsEach.toFixed(1),
      });
    }
    printTable('Control plane at scale', rows);
  });
