import t from 'tap';
import { Drafts } from '../../../../control-plane/runtimes/kubernetes/store/drafts.ts';
import { SharedHistory } from '../../../../control-plane/runtimes/kubernetes/store/history.ts';
import { MAX_HISTORY_EVENTS } from '../../../../control-plane/store/history.ts';
import { connectRedis, whenReady } from '../../../../shared/redis.ts';
import { requireProgram } from '../../../support/components.ts';
import { eventually } from '../../../support/eventually.ts';
import { startRedis } from '../../../support/redis.ts';
import { plan } from './manifests.ts';

requireProgram('redis-server');
const server = await startRedis(t);
const clients = [connectRedis(server.dsn), connectRedis(server.dsn)];
t.teardown(() => clients.forEach((client) => client.disconnect()));
const connected = () => Promise.all(clients.map((client) => whenReady(client, 30_000)));
await connected();

const { sandbox, request } = plan({ env: { SECRET: 'hunter2' } });
const replicas = (key: string) =>
  clients.map((redis) => new Drafts({ redis, key, ttlMs: 60_000 }, () => {}));

await t.test('replicas share drafts, and one of two writes wins', async (t) => {
  const [a, b] = replicas('shared');
  const first = await a.put(undefined, {
    ...sandbox,
    operation: { ...sandbox.operation!, spec: request },
  });
  t.equal(await b.put(undefined, sandbox), undefined, 'the id is taken');
  t.strictSame(await b.load(sandbox.id), first);
  t.notMatch(await server.client.hget('shared', sandbox.id), /hunter2/);
  t.ok((await server.client.pttl('shared')) > 0);

  const writes = await Promise.all(
    [a, b].map((drafts) => drafts.put(first, { ...first!, ending: 'deleted' })),
  );
  t.equal(writes.filter(Boolean).length, 1);
  t.has(await b.take(sandbox.id), { ending: 'deleted' }, 'what is taken is the latest');
  await a.refresh();
  t.equal(a.peek(sandbox.id), undefined);
});

await t.test('a history keeps its first event and the latest, with or without Redis', async (t) => {
  for (const redis of [clients[0], undefined]) {
    const history = new SharedHistory(redis, 'capped:');
    for (let at = 0; at < 150; at++) history.append('box', { at, type: 'renewed' });
    const times = (await history.read('box')).map(({ at }) => at);
    t.same([times.length, times[0], times[1], times.at(-1)], [MAX_HISTORY_EVENTS, 0, 51, 149]);
  }
  await server.client.pexpire('capped:box', 5000);
  new SharedHistory(clients[0], 'capped:').retain('box');
  t.ok(
    await eventually('a longer TTL', async () => (await server.client.ttl('capped:box')) > 3600),
  );
});

await t.test('drafts and histories reach a Redis Cluster', async (t) => {
  const node = await startRedis(t, [
    '--cluster-enabled',
    'yes',
    '--cluster-announce-ip',
    '127.0.0.1',
  ]);
  await node.client.call('cluster', 'addslotsrange', 0, 16_383);
  await eventually('the cluster', async () => /state:ok/.test(await node.client.cluster('INFO')));
  const redis = connectRedis(`redis+cluster://127.0.0.1:${node.port}`);
  t.teardown(() => redis.disconnect());
  await whenReady(redis, 30_000);
  await new Drafts({ redis, key: 'drafts', ttlMs: 60_000 }, () => {}).put(undefined, sandbox);
  new SharedHistory(redis, 'history:').append('box', { at: 1, type: 'created' });
  t.ok(await eventually('both keys', async () => (await node.client.dbsize()) === 2));
});

await t.test('memory serves while Redis is away, and Redis catches up afterwards', async (t) => {
  const [a, b] = replicas('outage');
  const history = new SharedHistory(clients[0], 'outage:');
  await server.kill();
  const first = await a.put(undefined, sandbox);
  t.equal(await a.put(undefined, sandbox), undefined);
  const second = await a.put(first, { ...first!, metadata: { a: '1' } });
  t.equal(await a.put(first, first!), undefined, 'writes are still conditional');
  history.append('box', { at: 1, type: 'created' });

  await server.restart();
  await connected();
  t.strictSame(await a.load(sandbox.id), second, 'an empty Redis does not erase it');
  await a.refresh();
  await b.refresh();
  t.strictSame(b.peek(sandbox.id), second);
  history.append('box', { at: 2, type: 'deleted' });
  t.same(
    (await history.read('box')).map(({ type }) => type),
    ['created', 'deleted'],
  );
});
