import { fileURLToPath } from 'node:url';
import t from 'tap';
import { requireProgram } from '../support/components.ts';
import { startServer } from '../support/control-plane.ts';
import { eventually } from '../support/eventually.ts';
import { startProgram } from '../support/programs.ts';
import { startRedis } from '../support/redis.ts';
import { processPoolOptions } from './support/real-server.ts';

requireProgram('redis-server');

const MEMBER = fileURLToPath(new URL('support/member.ts', import.meta.url));
const LOCK = 'opensandbox-edge:pool:{shared}:lock';

t.test('three processes get 1,000 different sandboxes, though the leader is killed', async (t) => {
  const [redis, server] = await Promise.all([startRedis(t), startServer(t)]);
  const options = {
    ...processPoolOptions(server.port),
    poolName: 'shared',
    maxIdle: 24,
    warmupConcurrency: 12,
    primaryLockTtlSeconds: 2,
  };
  const members = new Map(
    ['a', 'b', 'c'].map((ownerId) => {
      const args = ['--import', 'tsx', MEMBER, redis.dsn, JSON.stringify({ ...options, ownerId })];
      return [ownerId, startProgram(t, process.execPath, args)];
    }),
  );
  const everyone = [...members.values()];
  const acquiredBy = (member: (typeof everyone)[0]) =>
    member.output().match(/^acquired .*/gm) ?? [];
  const acquired = () => everyone.flatMap(acquiredBy);
  await eventually('half of the acquires', () => acquired().length >= 500, 120_000);

  const leader = await eventually('a leader, caught holding the lock', async () => {
    const ownerId = (await redis.client.get(LOCK))!;
    const { child } = members.get(ownerId)!;
    child.kill('SIGSTOP');
    if ((await redis.client.get(LOCK)) === ownerId) return ownerId;
    child.kill('SIGCONT');
  });
  t.equal(await members.get(leader)!.stop('SIGKILL'), 'SIGKILL');
  members.delete(leader);

  // Members never create directly, so every acquire from here on shows that refill goes on.
  await eventually('the other half', () => acquired().length >= 1000, 120_000);
  for (const member of members.values()) {
    t.equal(await member.stop(), 0, 'a survivor exits by itself', {
      output: member.output().slice(-2000),
    });
  }
  t.equal(
    new Set(acquired()).size,
    acquired().length,
    `${acquired().length} acquires, all different`,
  );
  for (const member of everyone) t.ok(acquiredBy(member).length > 0);
});
