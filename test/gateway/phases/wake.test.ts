import { once } from 'node:events';
import t from 'tap';
import { eventually } from '../../support/eventually.ts';
import { freePort } from '../../support/ports.ts';
import {
  BROWSER,
  call,
  embeddedGateway,
  openSocket,
  ready,
  startApp,
  statusesOf,
  stopped,
  times,
} from '../harness.ts';

const app = await startApp(t);
const WAKES = { wakeOnAccess: true };
const asleep = (id: string) => stopped(id, 'suspended', WAKES);
const untilHeld = (gateway: { metric(name: string): Promise<number> }, count: number) =>
  eventually(`${count} held`, async () => (await gateway.metric('held_requests')) === count);

t.test('requests wait for the route and then the port, behind one wake', async (t) => {
  const gateway = await embeddedGateway(t, [asleep('sb')]);
  const port = await freePort();
  const to = `sb-${port}`;
  const posts = times(20, (n) => call(gateway, { to, method: 'POST', body: `${n}` }));
  const socket = openSocket(t, gateway, to);
  await untilHeld(gateway, 21);
  gateway.table.put(stopped('sb', 'starting', WAKES));
  gateway.table.put(ready('sb', WAKES));
  const latecomer = call(gateway, { to, path: '/late' });
  await untilHeld(gateway, 22);

  await startApp(t, port);
  t.same(
    (await posts).map(({ body }) => body),
    Array.from({ length: 20 }, (_, n) => `/${n}`),
  );
  t.has(await latecomer, { status: 200, body: '/late' });
  (await socket).send('hello');
  t.equal(`${(await once(await socket, 'message'))[0]}`, 'hello');
  t.equal(gateway.wakes().length, 1);

  gateway.table.put(asleep('sb'));
  await call(gateway, { to, headers: BROWSER });
  t.equal(gateway.wakes().length, 2, 'the next suspension has a wake of its own');
});

t.test('past the time, the answer is the marked 503, and repeats send no new wake', async (t) => {
  const gateway = await embeddedGateway(t, [asleep('sb')], ['--wake-park-budget=300ms']);
  await call(gateway, { to: 'sb-80' });
  const reply = await call(gateway, { to: 'sb-80', method: 'POST', body: 'x' });
  t.has(reply, {
    status: 503,
    headers: {
      'opensandbox-wake': 'expired',
      'retry-after': '1',
      'content-type': 'application/json',
    },
  });
  t.match(JSON.parse(reply.body), { error: { code: 'sandbox_wake_timeout', sandboxId: 'sb' } });
  t.equal(gateway.wakes().length, 1);
  t.equal(await gateway.metric('wake_holds_total{outcome="timeout"}'), 2);
});

t.test('a port that never opens is an ordinary 502 once the warm-up is over', async (t) => {
  const gateway = await embeddedGateway(t, [asleep('sb')], ['--wake-timeout=200ms']);
  const to = `sb-${await freePort()}`;
  gateway.table.put(ready('sb', WAKES));
  await t.resolves(eventually('a 502', async () => (await call(gateway, { to })).status === 502));
});

t.test('a request that waits for a slow app keeps its sandbox active', async (t) => {
  const gateway = await embeddedGateway(t, [asleep('sb')]);
  const port = await freePort();
  const reply = call(gateway, { to: `sb-${port}` });
  await untilHeld(gateway, 1);
  gateway.table.put(ready('sb', { ...WAKES, activeTtlSeconds: 1 }));
  await eventually('two intents beside the wake', () => gateway.intents.length >= 3);
  await startApp(t, port);
  t.has(await reply, { status: 200 });
});

t.test('a full room refuses more, but gives another sandbox a place', async (t) => {
  const gateway = await embeddedGateway(t, [asleep('a'), asleep('b')], ['--wake-max-held=3']);
  const flood = times(3, () => call(gateway, { to: `a-${app.port}` }));
  await untilHeld(gateway, 3);
  const refused = await call(gateway, { to: `a-${app.port}` });
  t.has(refused, { status: 503, headers: { 'retry-after': '1' } });
  t.equal(refused.headers['opensandbox-wake'], undefined);

  const other = call(gateway, { to: `b-${app.port}` });
  await eventually('its wake', () => gateway.wakes().length === 2);
  t.equal(await gateway.metric('held_requests'), 3);
  gateway.table.replace([ready('a', WAKES), ready('b', WAKES)]);
  t.has(await other, { status: 200 });
  t.same((await flood).map(({ status }) => status).sort(), [200, 200, 503]);
});

t.test('a client that leaves frees its place, and its request is never sent', async (t) => {
  const gateway = await embeddedGateway(t, [asleep('sb')]);
  const leaving = new AbortController();
  const left = call(gateway, { to: `sb-${app.port}`, path: '/left', signal: leaving.signal });
  await untilHeld(gateway, 1);
  leaving.abort();
  await t.rejects(left);
  await untilHeld(gateway, 0);
  gateway.table.put(ready('sb', WAKES));
  await call(gateway, { to: `sb-${app.port}` });
  t.notOk(app.seen.includes('/left'));
});

t.test('held requests hear at once of a deletion or a pause', async (t) => {
  const gateway = await embeddedGateway(t, [asleep('a'), asleep('b')]);
  const replies = Promise.all([call(gateway, { to: 'a-80' }), call(gateway, { to: 'b-80' })]);
  await untilHeld(gateway, 2);
  gateway.table.replace([stopped('b', 'paused', WAKES)]);
  t.match(await replies, [{ status: 404 }, { status: 503, body: 'is paused' }]);
});

t.test(
  'a pause by hand, a policy against it, a skip header or the flag prevents waking',
  async (t) => {
    const routes = [stopped('a', 'paused', WAKES), stopped('b', 'suspended'), asleep('c')];
    const gateway = await embeddedGateway(t, routes);
    const off = await embeddedGateway(t, routes, ['--wake-enabled=false']);
    const replies = await Promise.all([
      call(gateway, { to: 'a-80' }),
      call(gateway, { to: 'b-80' }),
      call(gateway, { to: 'c-80', headers: { 'OpenSandbox-Skip-Activity': 'skip' } }),
      call(gateway, { to: 'c-80', headers: { 'OpenSandbox-Access-Renew': 'skip' } }),
      call(off, { to: 'c-80' }),
    ]);
    t.same(statusesOf(replies), [503]);
    t.ok(replies.every(({ body }) => body.includes('sandbox not ready')));
    t.same([...gateway.intents, ...off.intents], []);
  },
);

t.test('a wake whose push failed is sent when the queue returns', async (t) => {
  const gateway = await embeddedGateway(t, [asleep('sb')]);
  gateway.queue.connected = false;
  const reply = call(gateway, { to: `sb-${app.port}` });
  await eventually('the drop', () => gateway.metric('intents_dropped_total'));
  gateway.queue.connected = true;
  await eventually('the wake', () => gateway.wakes().length);
  gateway.table.put(ready('sb', WAKES));
  t.has(await reply, { status: 200 });
  t.equal(gateway.wakes().length, 1);
});

t.test("a browser's GET gets the page, and its form is held", async (t) => {
  const gateway = await embeddedGateway(t, [asleep('sb')]);
  const to = `sb-${app.port}`;
  t.match(await call(gateway, { to, headers: BROWSER }), { status: 503, body: /refresh.*Waking/s });
  const form = call(gateway, { to, headers: BROWSER, method: 'POST', body: 'a=1' });
  await untilHeld(gateway, 1);
  gateway.table.put(ready('sb', WAKES));
  t.has(await form, { status: 200, body: '/a=1' });
});

t.test('a drain tells held requests that they were not forwarded', async (t) => {
  const gateway = await embeddedGateway(t, [asleep('sb')], ['--drain-timeout=1s']);
  const reply = call(gateway, { to: 'sb-80' });
  await untilHeld(gateway, 1);
  await gateway.close();
  t.has(await reply, { status: 503, headers: { 'opensandbox-wake': 'expired' } });
});
