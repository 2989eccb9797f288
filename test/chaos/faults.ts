import { execFileSync } from 'node:child_process';
import { setTimeout as sleep } from 'node:timers/promises';
import { DEFAULT_QUEUE_KEY, encodeIntent } from '../../shared/intent.ts';
import type { Deployment } from '../support/deployment.ts';
import { eventually } from '../support/eventually.ts';
import type { Exchange, Load } from './load.ts';

export interface Stage extends Deployment {
  load: Load;
  outageMs: number;
  /** A sandbox that is not part of the steady load. */
  faultyId: string;
  /** Seeded: a whole number below `limit`. */
  pick(limit: number): number;
  stepClocks(ms: number): void;
  now(): number;
}

/** What the fault showed, and which exchanges it was entitled to break. */
export interface Outcome {
  note: string;
  excuses?: (exchange: Exchange) => boolean;
}

const sumOver = async (stage: Stage, series: string) =>
  (await Promise.all(stage.servers.map((server) => server.metric(series)))).reduce((a, b) => a + b);

/** Each returns once the fault is over, and throws if the system did not answer it as it should. */
export const FAULTS: Record<string, (stage: Stage) => Promise<Outcome>> = {
  async 'Redis killed'({ redis, outageMs }) {
    await redis.client.save();
    await redis.kill();
    await sleep(outageMs);
    await redis.restart();
    return { note: `away for ${outageMs / 1000} s` };
  },

  async 'Redis frozen'({ redis, outageMs }) {
    redis.freeze();
    await sleep(outageMs);
    redis.thaw();
    return { note: `silent for ${outageMs / 1000} s` };
  },

  async 'Redis restarted empty'({ redis }) {
    await redis.client.flushall();
    await redis.restart();
    return { note: 'queue and locks lost' };
  },

  async 'Server killed mid-renewal'({ redis, servers, pick, outageMs }) {
    const victim = pick(2);
    const clients = `${await redis.client.call('CLIENT', 'LIST')}`.split('\n');
    const isVictim = (address: string) =>
      clients.some(
        (line) => line.includes(` addr=${address} `) && line.includes(`user=server${victim}`),
      );
    const monitor = await redis.client.monitor();
    let killed;
    monitor.on('monitor', (_time, [command], address) => {
      if (command.toLowerCase() === 'set' && isVictim(address))
        killed ??= servers[victim].program.stop('SIGKILL');
    });
    await eventually('the server to take a lock', () => killed).finally(() => monitor.disconnect());
    await sleep(outageMs);
    await servers[victim].restart();
    return { note: 'killed as it took a renewal lock' };
  },

  async 'Worker killed'({ gateways, pick }) {
    const gateway = gateways[pick(2)];
    const workers = () =>
      execFileSync('ps', ['-A', '-o', 'pid=', '-o', 'ppid=', '-o', 'command='], {
        encoding: 'utf8',
      })
        .split('\n')
        .map((line) => line.trim().split(/\s+/))
        .filter(
          ([, parent, command]) => parent === `${gateway.pid}` && command === process.execPath,
        )
        .map(([pid]) => Number(pid));
    const victim = workers()[pick(2)];
    const killedAt = performance.now();
    process.kill(victim, 'SIGKILL');
    await eventually('the worker to end', () => !workers().includes(victim));
    const goneAt = performance.now();
    await eventually('a new worker', () => workers().length === 2);
    return {
      note: 'replaced',
      excuses: (exchange) =>
        exchange.gateway === gateway && exchange.startedAt < goneAt && exchange.endedAt > killedAt,
    };
  },

  async 'Rolling restart of the gateways'({ gateways, load, startOneGateway }) {
    for (const index of [0, 1]) {
      // As a load balancer does: no new exchanges, while those that are open go on.
      load.rotation.delete(gateways[index]);
      await sleep(200);
      const exit = await gateways[index].stop('SIGTERM');
      if (exit !== 0) throw new Error(`a gateway ended with ${exit}`);
      load.rotation.add((gateways[index] = await startOneGateway(index)));
    }
    return { note: 'both drained, exit 0' };
  },

  async 'Sandbox hangs, resets, answers rubbish'({
    gateways,
    load,
    faultyId,
    faultyPort,
    outageMs,
  }) {
    const expected = { hang: /TimeoutError/, reset: /^502/, rubbish: /^502/, truncate: /Error/ };
    const tries = Object.entries(expected).flatMap(([fault, pattern]) =>
      Array.from({ length: 50 }, async (_, index) => {
        const timeoutMs = fault === 'hang' ? outageMs : undefined;
        const reply = await load
          .get(gateways[index % 2], `${faultyId}-${faultyPort}`, `/${fault}`, timeoutMs)
          .catch(String);
        if (!pattern.test(reply)) throw new Error(`${fault} gave ${reply}`);
      }),
    );
    await Promise.all(tries);
    return { note: `${tries.length} requests to it: 502, cut off or given up` };
  },

  async 'Store cannot be written'({ database, servers, faultyId, outageMs }) {
    await eventually('the write lock', () => database.connection.exec('BEGIN IMMEDIATE') ?? true);
    const patch = servers[0].call('PATCH', `/v1/sandboxes/${faultyId}/metadata`, {
      refused: 'yes',
    });
    const [{ status, body }] = await Promise.all([patch, sleep(outageMs)]).finally(() =>
      database.connection.exec('ROLLBACK'),
    );
    if (status !== 503) throw new Error(`a write gave ${status}`);
    return { note: `writes get 503 ${body.code}` };
  },

  async 'Clock step'({ stepClocks, outageMs }) {
    stepClocks(3_600_000);
    await sleep(outageMs);
    return { note: 'every wall clock an hour ahead' };
  },

  async 'Junk in the queue'(stage) {
    const kinds = [
      '',
      '{',
      'null',
      Buffer.from([0xff, 0xfe, 0]),
      '{"sandbox_id":{},"observed_at":[]}',
      'x'.repeat(100_000),
      encodeIntent({ sandboxId: "'; DROP TABLE sandboxes; --", observedAt: stage.now() }),
      encodeIntent({ sandboxId: stage.faultyId, observedAt: 0 }),
    ];
    const junk = Array.from({ length: 1000 }, () => kinds[stage.pick(kinds.length)]);
    const dropped = async () => {
      let total = 0;
      for (const outcome of ['malformed', 'stale', 'unknown-sandbox']) {
        total += await sumOver(stage, `gate_outcomes_total{outcome="${outcome}"`);
      }
      return total;
    };
    const before = await dropped();
    await stage.redis.client.lpush(DEFAULT_QUEUE_KEY, ...junk);
    await eventually(
      'the junk to be counted',
      async () => (await dropped()) >= before + junk.length,
    );
    return { note: `${junk.length} entries dropped and counted` };
  },
};
