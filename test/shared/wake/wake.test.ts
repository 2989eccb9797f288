import { once } from 'node:events';
import { createServer, type AddressInfo } from 'node:net';
import t from 'tap';
import type { Intent } from '../../../shared/intent.ts';
import { accepts } from '../../../shared/wake/port-probe.ts';
import { WakeSignals } from '../../../shared/wake/signals.ts';
import { ready, startApp, stopped } from '../../gateway/harness.ts';
import { freePort } from '../../support/ports.ts';

const asleep = [stopped('a', 'suspended')];
const at = (port: number, pathPrefix = '') => ({
  host: '127.0.0.1',
  port,
  pathPrefix,
  instance: '',
});

function setUp() {
  const world = { now: 0, inTouch: true, queueUp: true };
  const sent: Intent[] = [];
  const signals = new WakeSignals({
    async push(intents) {
      if (!world.queueUp) throw new Error('away');
      sent.push(...intents);
    },
    inTouch: () => world.inTouch,
    now: () => world.now,
  });
  return { world, sent, signals };
}

t.test('each suspension gets one signal', async (t) => {
  const { signals, sent } = setUp();
  await Promise.all([signals.want(asleep), signals.want(asleep)]);
  t.match(sent, [{ sandboxId: 'a', wake: true }]);
  signals.routeChanged('a', ready('a'));
  await signals.want([ready('a')]);
  t.equal(sent.length, 1);
  await signals.want(asleep);
  t.equal(sent.length, 2);
});

t.test('a signal is repeated after a failed push, an outage, or half a minute', async (t) => {
  const { signals, sent, world } = setUp();
  const countAfter = async (change: Partial<typeof world>) => {
    Object.assign(world, change);
    await signals.want(asleep);
    return sent.length;
  };
  t.equal(await countAfter({ queueUp: false }), 0);
  t.equal(await countAfter({ queueUp: true }), 1);
  t.equal(await countAfter({ inTouch: false }), 1);
  t.equal(await countAfter({ inTouch: true }), 2);
  t.equal(await countAfter({ now: 29_000 }), 2);
  t.equal(await countAfter({ now: 30_000 }), 3);
});

t.test('a port accepts once something listens, and the app sees no request', async (t) => {
  const port = await freePort();
  t.notOk(await accepts(at(port), false));
  const app = await startApp(t, port);
  t.ok(await accepts(at(port), false));
  t.ok(await accepts(at(port), true));
  t.same(app.seen, []);
});

t.test('a port proxy that hangs up has no app behind it', async (t) => {
  const proxy = createServer((socket) => socket.destroy()).listen(0, '127.0.0.1');
  t.teardown(() => proxy.close());
  await once(proxy, 'listening');
  t.notOk(await accepts(at((proxy.address() as AddressInfo).port), true));
});

t.test("behind execd, execd's 502 means that nothing listens", async (t) => {
  const execd = await startApp(t, 0, (req, res) => {
    res.writeHead(req.url === '/proxy/80/' ? 404 : 502).end();
  });
  t.ok(await accepts(at(execd.port, '/proxy/80'), true));
  t.notOk(await accepts(at(execd.port, '/proxy/81'), true));
});
