import pLimit from 'p-limit';
import t, { type Test } from 'tap';
import { connectKubernetes } from '../../../shared/kubernetes/client.ts';
import type { KubernetesObject } from '../../../shared/kubernetes/objects.ts';
import { LEASES, POOLS } from '../../../shared/kubernetes/resources.ts';
import { WatchCache, type WatchCacheOptions } from '../../../shared/kubernetes/watch-cache.ts';
import { eventually } from '../../support/eventually.ts';
import { forbid, sendStatus } from '../../support/kubernetes/api-call.ts';
import { requireApiServer } from '../../support/kubernetes/binary.ts';
import { startCluster } from '../../support/kubernetes/cluster.ts';
import { holdWatches, recordingLogger } from '../../support/kubernetes/faults.ts';

requireApiServer();
const cluster = await startCluster(t, { crds: ['Lease'] });
let serial = 0;

/** A cache of `name=value` strings, with a namespace and a caller name of its own. */
async function setUp(t: Test, options: Partial<WatchCacheOptions<KubernetesObject, string>> = {}) {
  const namespace = `case-${++serial}`;
  const client = await connectKubernetes({ kubeconfig: cluster.kubeconfigFor(namespace) });
  const { log, lines } = recordingLogger();
  const slim = ({ metadata }: KubernetesObject) => `${metadata.name}=${metadata.labels?.value}`;
  const cache = new WatchCache(client, { resources: [LEASES], namespace, slim, log, ...options });
  t.teardown(() => (cache.close(), client.close()));
  const changes: (string | undefined)[][] = [];
  cache.subscribe((next, previous) => changes.push([previous, next]));
  const metadata = (name: string, value: string) => ({ metadata: { name, labels: { value } } });
  return {
    namespace,
    cache,
    lines,
    changes,
    add: (name: string, value = '1') =>
      cluster.client.create(LEASES, namespace, metadata(name, value)),
    set: (name: string, value: string) =>
      cluster.client.patch(LEASES, namespace, name, metadata(name, value)),
    remove: (name: string) => cluster.client.delete(LEASES, namespace, name),
    holds: (...values: string[]) =>
      eventually(`${values}`, () => `${[...cache.values()].sort()}` === `${values}`),
    calls: (verb: string) => cluster.calls.filter((c) => c.caller === namespace && c.verb === verb),
  };
}

const event = (type: string, object: object) => `${JSON.stringify({ type, object })}\n`;

t.test('a list of several pages is followed by each change, in order', async (t) => {
  const { cache, add, set, remove, changes, calls } = await setUp(t);
  await pLimit(8).map(Array(501).keys(), (index) => add(`n${index}`));
  await cache.start();
  t.equal([...cache.values()].length, 501);
  t.equal(calls('list').length, 2);

  changes.length = 0;
  await add('a');
  await set('a', '2');
  await remove('a');
  await eventually('three changes', () => changes.length === 3);
  t.strictSame(changes, [
    [undefined, 'a=1'],
    ['a=1', 'a=2'],
    ['a=2', undefined],
  ]);
});

t.test('a watch that times out goes on from its bookmark, without a list', async (t) => {
  const { cache, namespace, calls, changes } = await setUp(t);
  const { watches } = holdWatches(t, cluster, namespace);
  await cache.start();
  const first = await eventually('a watch', () => watches[0]);
  first.end(`${event('BOOKMARK', { metadata: { resourceVersion: 'opaque' } })}{"type":"ADD`);
  const second = await eventually('the next watch', () => calls('watch')[1]);
  t.equal(second.query.get('resourceVersion'), 'opaque');
  t.equal(second.query.get('allowWatchBookmarks'), 'true');
  t.equal(calls('list').length, 1);
  t.strictSame(changes, []);
});

t.test('a 410 inside a watch brings a list, which drops what has gone', async (t) => {
  const { cache, namespace, add, remove, holds, changes } = await setUp(t);
  const { watches } = holdWatches(t, cluster, namespace);
  await Promise.all([add('gone'), add('kept')]);
  await cache.start();
  await Promise.all([remove('gone'), add('new')]);
  const watch = await eventually('a watch', () => watches[0]);
  watch.write(event('ERROR', { kind: 'Status', code: 410, reason: 'Expired' }));
  await holds('kept=1', 'new=1');
  t.strictSame(changes.slice(2), [
    ['gone=1', undefined],
    [undefined, 'new=1'],
  ]);
  await eventually('the old watch to close', () => watch.closed);
});

t.test('repeated disconnects are met with one watch at a time, and growing waits', async (t) => {
  const { cache, namespace } = await setUp(t);
  const times: number[] = [];
  const unmount = cluster.mount((call, _request, response) => {
    if (call.caller !== namespace || call.verb !== 'watch') return false;
    times.push(performance.now());
    return !!response.end();
  });
  t.teardown(unmount);
  await cache.start();
  await eventually('six watches', () => times.length >= 6);
  t.ok(times[5] - times[4] >= 790, 'the fifth wait is at least half of 1.6 s');
});

t.test('a watch that stays open and silent is given up at its deadline', async (t) => {
  const { cache, namespace, add, holds, lines } = await setUp(t, { watchTimeoutSeconds: 1 });
  const { watches } = holdWatches(t, cluster, namespace);
  await cache.start();
  await add('unannounced');
  await holds('unannounced=1');
  t.match(lines[0], { level: 'warn', msg: /went silent/ });
  await eventually('the silent watch to close', () => watches[0].closed);
});

t.test('the periodic list finds what an open watch never brought', async (t) => {
  const { cache, namespace, add, remove, holds, changes } = await setUp(t, { resyncSeconds: 0.2 });
  holdWatches(t, cluster, namespace);
  await add('old');
  await cache.start();
  await remove('old');
  await holds();
  await add('new');
  await holds('new=1');
  t.equal(changes.length, 3);
});

t.test('a check leaves a working watch alone, even while objects change', async (t) => {
  const { cache, add, set, calls } = await setUp(t);
  await add('a');
  await cache.start();
  for (let value = 2; value < 12; value += 2) {
    await set('a', `${value}`);
    await Promise.all([cache.verify(), set('a', `${value + 1}`)]);
    t.ok([`a=${value}`, `a=${value + 1}`].includes([...cache.values()][0]));
  }
  t.equal(calls('watch').length, 1);
});

t.test('a late reply to a read never brings back an older or deleted object', async (t) => {
  const { cache, namespace, add, set, remove, holds, changes } = await setUp(t);
  const items = [await add('changed'), await add('deleted')];
  await cache.start();
  let reply: (() => void) | undefined;
  const unmount = cluster.mount((call, _request, response) => {
    if (call.caller !== namespace || call.verb !== 'list') return false;
    reply = () => response.end(JSON.stringify({ metadata: { resourceVersion: '1' }, items }));
    return true;
  });
  t.teardown(unmount);
  const checked = cache.verify();
  await set('changed', '2');
  await remove('deleted');
  await holds('changed=2');
  (await eventually('the read', () => reply))();
  await checked;
  t.strictSame([...cache.values()], ['changed=2']);
  t.equal(changes.length, 4);
});

t.test('a list that breaks off changes nothing', async (t) => {
  const { cache, namespace, add, changes, calls } = await setUp(t);
  await add('a');
  await cache.start();
  const unmount = cluster.mount((call, _request, response) => {
    if (call.caller !== namespace) return false;
    if (call.query.has('continue')) sendStatus(response, 410, 'Expired', 'too old');
    else response.end(JSON.stringify({ metadata: { continue: 'more' }, items: [] }));
    return true;
  });
  const listed = cache.relist();
  await eventually('a second try', () => calls('list').length >= 4);
  unmount();
  await listed;
  t.strictSame(changes, [[undefined, 'a=1']]);
});

t.test('polling watches nothing', async (t) => {
  const { cache, add, holds, calls } = await setUp(t, { pollSeconds: 0.1 });
  await cache.start();
  await add('a');
  await holds('a=1');
  t.strictSame(calls('watch'), []);
});

t.test('a missing CRD and missing RBAC are logged once each, and waited out', async (t) => {
  const { cache, namespace, lines, calls } = await setUp(t, { resources: [POOLS] });
  const started = cache.start();
  await eventually('three tries', () => calls('list').length >= 3);
  const unmount = cluster.mount(
    (call, _request, response) =>
      call.caller === namespace && call.verb === 'watch' && (forbid(response, call), true),
  );
  await cluster.install('Pool');
  await started;
  await eventually('a refused watch', () => lines.some(({ msg }) => msg.includes('RBAC')));
  unmount();
  await eventually('recovery', () => lines.at(-1)?.level === 'info');
  t.match(
    lines.filter(({ level }) => level === 'error'),
    [{ msg: /Install the CRD pools\./ }, { msg: /Grant "watch" on "pools"/ }],
  );
  t.equal(lines.filter(({ level }) => level === 'error').length, 2);
});

t.test('the last good state is kept through an outage, and its age is told', async (t) => {
  const { cache, namespace, add, holds } = await setUp(t);
  await add('a');
  await cache.start();
  t.equal(cache.staleness(), 0);
  await cluster.stop();
  await eventually('staleness', () => cache.staleness() > 300);
  t.equal(cache.get(namespace, 'a'), 'a=1');
  await cluster.restart();
  await add('b');
  await holds('a=1', 'b=1');
  await eventually('freshness', () => cache.staleness() === 0);
});
