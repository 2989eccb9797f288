import { Cluster } from 'ioredis';
import { eventually } from '../../support/eventually.ts';
import { freePort } from '../../support/ports.ts';
import { startRedis } from '../../support/redis.ts';
import type { Scope } from '../../support/scope.ts';

const SLOT_RANGES = [
  [0, 5460],
  [5461, 10_922],
  [10_923, 16_383],
];

/** A real Redis Cluster of three masters on loopback. */
export async function startRedisCluster(scope: Scope) {
  const nodes = await Promise.all(
    SLOT_RANGES.map(async (range, index) => {
      const busPort = await freePort();
      const node = await startRedis(scope, [
        '--cluster-enabled',
        'yes',
        '--cluster-port',
        `${busPort}`,
      ]);
      await node.client.call('CLUSTER', 'ADDSLOTSRANGE', ...range);
      await node.client.call('CLUSTER', 'SET-CONFIG-EPOCH', index + 1);
      return { ...node, busPort };
    }),
  );
  for (const [index, { client }] of nodes.entries()) {
    for (const { port, busPort } of nodes.slice(index + 1)) {
      await client.call('CLUSTER', 'MEET', '127.0.0.1', port, busPort);
    }
  }
  for (const { client } of nodes) {
    await eventually('the cluster', async () =>
      (await client.cluster('INFO')).includes('state:ok'),
    );
  }
  const client = new Cluster([{ host: '127.0.0.1', port: nodes[0].port }]);
  scope.teardown(() => client.disconnect());
  return { client, nodes };
}
