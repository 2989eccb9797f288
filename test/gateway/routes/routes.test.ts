import { randomUUID } from 'node:crypto';
import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import t from 'tap';
import { inRounds } from '../../../gateway/routes/look-ups.ts';
import { RouteTable } from '../../../gateway/routes/table.ts';
import { MAX_LOOKUP_IDS } from '../../../shared/route-feed.ts';
import type { Route } from '../../../shared/route.ts';
import { eventually } from '../../support/eventually.ts';
import { call, embeddedGateway, ready, startApp, statusesOf, stopped, times } from '../harness.ts';

const app = await startApp(t);

t.test('listeners hear only of real changes', async (t) => {
  const table = new RouteTable();
  table.replace([ready('same'), ready('moved'), ready('gone')]);
  const heard: unknown[] = [];
  table.subscribe((id, route, previous) => heard.push([id, route?.instance, previous?.instance]));
  table.replace([ready('same'), ready('moved', { instance: 'new' })]);
  table.delete('nobody');
  t.same(heard, [
    ['moved', 'new', 'moved-1'],
    ['gone', undefined, 'gone-1'],
  ]);
});

t.test('on Kubernetes, an id is also found under its object names', async (t) => {
  const routes = [ready('sandbox-1f3a'), ready('2b', { alias: 'sandbox-2b' })];
  const [plain, table] = [new RouteTable(), new RouteTable(true)];
  plain.replace(routes);
  table.replace(routes);
  t.equal(plain.find('1f3a'), undefined);
  t.equal(table.find('1f3a')?.route.id, 'sandbox-1f3a');
  t.equal(table.find('sandbox-2b')?.route.id, '2b');
  table.delete('2b');
  t.equal(table.find('sandbox-2b'), undefined);
});

t.test('100,000 routes take less than 100 MB', async (t) => {
  setFlagsFromString('--expose-gc');
  const heap = () => (runInNewContext('gc')(), process.memoryUsage().heapUsed);
  const before = heap();
  const table = new RouteTable(true);
  for (let count = 0; count < 100_000; count++) {
    const id = randomUUID();
    const route = ready(id, {
      address: `10.1.${count >> 8}.${count & 255}`,
      instance: randomUUID(),
      secureAccessToken: randomUUID(),
      extendSeconds: 600,
      namespace: 'sandboxes',
      alias: `sandbox-${id}`,
    });
    table.put(JSON.parse(JSON.stringify(route)));
  }
  const megabytes = (heap() - before) / 1e6;
  t.ok(megabytes < 100, `${megabytes.toFixed(0)} MB for ${table.size}`);
});

t.test('a call never joins a round that has begun, and rounds are bounded', async (t) => {
  const rounds: { ids: readonly string[]; finish(answered: boolean): void }[] = [];
  const catchUp = inRounds((ids) => new Promise((finish) => rounds.push({ ids, finish })), 0);
  const first = catchUp(['a']);
  await eventually('the first round', () => rounds.length);
  const later = times(5000, (n) => catchUp([`id${n}`]));
  rounds[0].finish(true);
  t.ok(await first);
  await eventually('the second round', () => rounds[1]);
  rounds[1].finish(true);
  t.ok((await later).every(Boolean));
  t.same(
    rounds.map(({ ids }) => ids.length),
    [1, MAX_LOOKUP_IDS],
  );
});

t.test('fresh and just-resumed sandboxes are routable during a flood of unknown ids', async (t) => {
  const source = new Map<string, Route>();
  let lookUps = 0;
  const gateway = await embeddedGateway(t, [stopped('old', 'paused')], [], async (ids, sink) => {
    lookUps++;
    for (const id of ids) if (source.has(id)) sink.put(source.get(id)!);
  });
  const began = performance.now();
  const flood = times(100, async () => {
    const replies = [];
    while (replies.length < 5) replies.push(await call(gateway, { to: `${randomUUID()}-80` }));
    return replies;
  });
  for (const id of ['new', 'old']) {
    t.not((await call(gateway, { to: id === 'old' ? 'old-80' : 'other-80' })).status, 200);
    source.set(id, ready(id));
    t.has(await call(gateway, { to: `${id}-${app.port}` }), { status: 200 }, id);
  }
  t.same(statusesOf((await flood).flat()), [404]);
  t.ok(lookUps <= 1 + (performance.now() - began) / 99, `${lookUps} look-ups for 500 ids`);
});

t.test('a remembered miss hides no route that the watch brings', async (t) => {
  const gateway = await embeddedGateway(t, [], [], async () => {});
  t.has(await call(gateway, { to: `sb-${app.port}` }), { status: 404 });
  gateway.table.put(ready('sb'));
  t.has(await call(gateway, { to: `sb-${app.port}` }), { status: 200 });
});

t.test('a source that hangs holds up no known route, and unknown ids get their 404', async (t) => {
  const gateway = await embeddedGateway(t, [ready('sb')], [], () => new Promise(() => {}));
  const unknown = call(gateway, { to: 'nobody-80' });
  const known = call(gateway, { to: `sb-${app.port}` });
  t.has(await Promise.race([unknown, known]), { status: 200 });
  t.has(await unknown, { status: 404 });
});
