import { execFileSync } from 'node:child_process';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { connect, createServer, type Socket } from 'node:net';
import { join } from 'node:path';
import t from 'tap';
import { decodeIntent } from '../../shared/intent.ts';
import { createLogger } from '../../shared/logger.ts';
import { MemoryIntentQueue } from '../../shared/memory-queue.ts';
import { RedisIntentSink, RedisIntentSource } from '../../shared/redis-queue.ts';
import { requireProgram } from '../support/components.ts';
import { renewalToml, startServer } from '../support/control-plane.ts';
import { eventually } from '../support/eventually.ts';
import { freePort } from '../support/ports.ts';
import { startProgram } from '../support/programs.ts';
import { startRedis } from '../support/redis.ts';
import { tempFolder } from '../support/scope.ts';

requireProgram('redis-server');
requireProgram('openssl');

const log = createLogger('silent');
const key = 'opensandbox:renew:intent';
const intent = (sandboxId: string) => ({ sandboxId, observedAt: Date.now() });

function openSink(t, dsn: string, maxLength = 0) {
  const sink = new RedisIntentSink({ dsn, key, maxLength, log });
  t.teardown(() => sink.close());
  return sink;
}

function openSource(t, dsn: string, source = new RedisIntentSource({ dsn, key, log })) {
  t.teardown(() => source.close());
  const received: string[] = [];
  source.consume(2, async (payload) => void received.push(decodeIntent(payload)!.sandboxId));
  return { source, received };
}

/** Pushes until an intent gets through, as a gateway does. */
function delivers(sink, received: string[], id: string) {
  return eventually(
    `intent ${id}`,
    async () => received.includes(id) || void (await sink.push([intent(id)])),
  );
}

t.test('a push is capped, keeps the newest, and sets the list to expire', async (t) => {
  const redis = await startRedis(t);
  await openSink(t, redis.dsn, 1500).push(Array.from({ length: 2500 }, (_, n) => intent(`${n}`)));
  const ids = (await redis.client.lrange(key, 0, -1)).map(
    (payload) => decodeIntent(payload)!.sandboxId,
  );
  t.same([ids.length, ids[0], ids.at(-1)], [1500, '2499', '1000']);
  const ttl = await redis.client.ttl(key);
  t.ok(ttl > 250 && ttl <= 300);

  await redis.client.set(key, 'not a list');
  await t.rejects(openSink(t, redis.dsn).push([intent('a')]), /WRONGTYPE/);
});

t.test('both ends start without Redis, buffer nothing, and recover', async (t) => {
  const redis = await startRedis(t);
  await redis.kill();
  const sink = openSink(t, redis.dsn);
  const { source, received } = openSource(t, redis.dsn);
  await t.rejects(sink.push([intent('lost')]));
  t.equal(source.reachableSince(), undefined);
  await redis.restart();
  await delivers(sink, received, 'fresh');
  t.notOk(received.includes('lost'));
  t.type(source.reachableSince(), 'number');

  redis.freeze();
  await t.rejects(sink.push([intent('stuck')]));
  await eventually('the outage to show', () => source.reachableSince() === undefined);
  redis.thaw();
  t.ok(await delivers(sink, received, 'thawed'));
});

t.test('a connection that goes silent during BRPOP is replaced', async (t) => {
  const redis = await startRedis(t);
  const pairs: Socket[][] = [];
  const relay = createServer((client) => {
    const upstream = connect(redis.port, '127.0.0.1');
    for (const socket of [client, upstream]) socket.on('error', () => {});
    client.pipe(upstream).pipe(client);
    pairs.push([client, upstream]);
  });
  await once(relay.listen(0, '127.0.0.1'), 'listening');
  t.teardown(() => (pairs.flat().forEach((socket) => socket.destroy()), relay.close()));
  const { source, received } = openSource(t, `redis://127.0.0.1:${relay.address().port}`);
  await eventually('the consumers', () => source.reachableSince());

  // As a firewall that forgot the connections: the consumer's end stays open and hears nothing.
  for (const [client, upstream] of pairs) {
    client.unpipe();
    upstream.unpipe().destroy();
  }
  await eventually('Redis to lose them', async () =>
    /blocked_clients:0/.test(await redis.client.info()),
  );
  await openSink(t, redis.dsn).push([intent('once')]);
  t.ok(await eventually('the intent', () => received.includes('once')));
});

t.test('a lock has a TTL, keeps others out, and is released only by its owner', async (t) => {
  const redis = await startRedis(t);
  const { source } = openSource(t, redis.dsn);
  await source.depth();
  const lockKey = 'opensandbox:renew:lock:s';
  const release = (await source.lock('s'))!;
  t.ok((await redis.client.ttl(lockKey)) > 0);
  t.equal(await source.lock('s'), undefined);
  release();
  const late = (await source.lock('s'))!;
  await redis.client.set(lockKey, 'the next owner');
  late();
  await source.depth();
  t.equal(await redis.client.get(lockKey), 'the next owner');
});

t.test('Sentinel: intents flow again after a failover', async (t) => {
  const master = await startRedis(t, ['--repl-diskless-sync-delay', '0']);
  const replica = await startRedis(t, ['--replicaof', '127.0.0.1', `${master.port}`]);
  await eventually('replication', async () =>
    /master_link_status:up/.test(await replica.client.info()),
  );
  const [port, file] = [await freePort(), join(tempFolder(t), 'sentinel.conf')];
  const settings = [
    `monitor main 127.0.0.1 ${master.port} 1`,
    'down-after-milliseconds main 1000',
    'failover-timeout main 2000',
  ];
  writeFileSync(
    file,
    `bind 127.0.0.1\nport ${port}\n${settings.map((line) => `sentinel ${line}\n`).join('')}`,
  );
  await startProgram(t, 'redis-server', [file, '--sentinel']).waitFor(/\+slave/);

  const dsn = `redis+sentinel://127.0.0.1:${port}/main`;
  const sink = openSink(t, dsn);
  const { received } = openSource(t, dsn);
  t.ok(await delivers(sink, received, 'before'));
  await master.kill();
  t.ok(await delivers(sink, received, 'after'));
});

t.test('Cluster: the list and the locks may live on different nodes', async (t) => {
  const nodes = [];
  for (const slots of [
    [0, 8191],
    [8192, 16_383],
  ]) {
    const bus = await freePort();
    const node = await startRedis(t, ['--cluster-enabled', 'yes', '--cluster-port', `${bus}`]);
    await node.client.call('CLUSTER', 'ADDSLOTSRANGE', ...slots);
    await nodes[0]?.client.call('CLUSTER', 'MEET', '127.0.0.1', node.port, bus);
    nodes.push(node);
  }
  for (const { client } of nodes) {
    await eventually('the cluster', async () =>
      /cluster_state:ok/.test(await client.cluster('INFO')),
    );
  }
  const dsn = `redis+cluster://127.0.0.1:${nodes[0].port}`;
  const { source, received } = openSource(t, dsn);
  t.ok(await delivers(openSink(t, dsn), received, 'a'));
  for (const id of 'abcdef') t.ok(await source.lock(id));
  for (const { client } of nodes) t.ok((await client.dbsize()) > 0);
});

t.test(
  'TLS: a server renews through a Redis whose certificate it trusts, and only then',
  async (t) => {
    const folder = tempFolder(t);
    const [cert, privateKey] = [join(folder, 'cert.pem'), join(folder, 'key.pem')];
    const subject = '-subj /CN=localhost -addext subjectAltName=DNS:localhost';
    const request = `req -x509 -newkey rsa:2048 -nodes ${subject}`.split(' ');
    execFileSync('openssl', [...request, '-out', cert, '-keyout', privateKey], { stdio: 'ignore' });
    const port = await freePort();
    const tls = ['--tls-cert-file', cert, '--tls-key-file', privateKey, '--tls-auth-clients', 'no'];
    const redis = await startRedis(t, ['--tls-port', `${port}`, ...tls]);
    const dsn = `rediss://localhost:${port}`;
    await t.rejects(openSink(t, dsn).push([intent('untrusted')]));

    const server = await startServer(t, {
      toml: renewalToml(dsn),
      env: { NODE_EXTRA_CA_CERTS: cert },
    });
    const { id } = await server.create({
      timeout: 60,
      extensions: { 'access.renew.extend.seconds': '600' },
    });
    await openSink(t, redis.dsn).push([intent(id)]);
    t.ok(
      await eventually('the renewal', () => server.metric('gate_outcomes_total{outcome="renewed"')),
    );
  },
);

t.test('the in-process queue delivers in order, within its concurrency', async (t) => {
  const queue = new MemoryIntentQueue();
  const received: string[] = [];
  let [inHand, most] = [0, 0];
  await queue.push([...'abcde'].map(intent));
  t.equal(await queue.depth(), 5);
  queue.consume(2, async (payload) => {
    received.push(decodeIntent(payload)!.sandboxId);
    most = Math.max(most, ++inHand);
    await new Promise(setImmediate);
    inHand--;
  });
  await queue.close();
  t.same([received.join(''), most], ['abcde', 2]);
});
