import { once } from 'node:events';
import { createServer } from 'node:http';
import t from 'tap';
import { nextTransition } from '../../../control-plane/lifecycle/next-transition.ts';
import { statusOf } from '../../../control-plane/lifecycle/status.ts';
import { parseIdlePolicy } from '../../../shared/idle-policy.ts';
import { eventually } from '../../support/eventually.ts';
import { Simulation } from './simulation.ts';

const DAY = 86_400;
const idle = (fields: object) => ({ idlePolicy: parseIdlePolicy(fields) });

t.test('a 30-day timeout and a 30-day retention end on time, and no sooner', async (t) => {
  const world = new Simulation(t);
  const timed = await world.create({ timeoutMs: 30 * DAY * 1000 });
  const retained = await world.create(idle({ activeTTLSeconds: 60, retainedTTLSeconds: 30 * DAY }));
  await world.sandboxes.pause(retained.id);
  await world.pass(30 * DAY - 3600, 3_600_000);
  await world.pass(3599);
  t.equal(world.states.size, 2);
  await world.pass(1);
  t.equal(world.states.size, 0);
  t.match((await world.sandboxes.history(timed.id)).at(-1), { type: 'expired' });
  t.match((await world.sandboxes.history(retained.id)).at(-1), { cause: 'retention' });
});

t.test('a renewal at the instant of expiry either holds or is refused', async (t) => {
  const world = new Simulation(t, 2);
  const outcomes = new Set();
  for (let turns = 0; turns < 40; turns += 3) {
    const { id } = await world.create({ timeoutMs: 60_000 });
    await world.pass(59);
    world.wall += 1000;
    const expiring = world.tick();
    for (let turn = 0; turn < turns; turn++) await null;
    const renewed = await world.sandboxes.renew(id, world.wall + 5000).then(
      () => true,
      (error) => error.status,
    );
    await expiring;
    await world.pass(4);
    t.equal(renewed, world.states.has(id) || 404);
    outcomes.add(renewed);
    await world.pass(1);
    t.notOk(world.states.has(id), 'the new deadline is armed');
  }
  t.equal(outcomes.size, 2, 'both orders were tried');
});

t.test('manual cleanup sets no deadline, across a restart', async (t) => {
  const world = new Simulation(t);
  const { id } = await world.create({ timeoutMs: null, extendMs: 300_000 });
  await world.use(id);
  await world.restart();
  await world.pass(400 * DAY, DAY * 1000);
  t.equal((await world.sandboxes.get(id)).expiresAt, null);
  await t.rejects(world.sandboxes.renew(id, world.wall + 1000), {
    status: 409,
    message: `Sandbox ${id} does not have automatic expiration enabled.`,
  });
});

t.test('a sandbox stopped by hand follows retention, and traffic does not wake it', async (t) => {
  const world = new Simulation(t);
  const policy = idle({
    activeTTLSeconds: 60,
    activeExpirationPolicy: 'Delete',
    retainedTTLSeconds: 600,
  });
  const { id } = await world.create(policy);
  await world.pass(10);
  await world.sandboxes.pause(id);
  await world.pass(110);
  await world.use(id, true);
  t.equal(world.states.get(id), 'Paused');
  await world.sandboxes.resume(id);
  const resumed = await world.sandboxes.get(id);
  t.same(resumed.idlePolicy, policy.idlePolicy);
  t.same(nextTransition(resumed), { action: 'delete', at: world.wall + 60_000, cause: 'idle' });
  await world.pass(60);
  t.same(world.callsOf(id), ['create', 'stop', 'start', 'remove']);
});

t.test('the timeout stays a hard deadline for a suspended sandbox', async (t) => {
  const world = new Simulation(t);
  const { id } = await world.create({ timeoutMs: 60_000, ...idle({ activeTTLSeconds: 10 }) });
  await world.pass(59);
  const status = statusOf(await world.sandboxes.get(id));
  t.match(status, { state: 'Paused', reason: 'IDLE_SUSPENDED' });
  t.notMatch(status.message, /files/, 'it promises no files, which agent-sandbox does not keep');
  await world.pass(1);
  t.notOk(world.states.has(id));
});

t.test(
  'without renewOnActivity use does not count, and without wakeOnAccess it does not wake',
  async (t) => {
    const world = new Simulation(t);
    const { id } = await world.create(
      idle({ activeTTLSeconds: 10, renewOnActivity: false, wakeOnAccess: false }),
    );
    await world.pass(9);
    await world.use(id);
    await world.pass(1);
    await world.use(id, true);
    await world.pass(1);
    t.same(world.callsOf(id), ['create', 'stop']);
  },
);

t.test(
  'nothing is suspended during an outage of the queue, or in the grace after it',
  async (t) => {
    const world = new Simulation(t);
    const short = await world.create(idle({ activeTTLSeconds: 10 }));
    const long = await world.create(idle({ activeTTLSeconds: 100 }));
    const states = () => [short, long].map(({ id }) => world.states.get(id)).join();
    world.setQueue(false);
    await world.pass(200);
    world.setQueue(true);
    await world.pass(9);
    t.equal(states(), 'Running,Running');
    await world.pass(50);
    t.equal(states(), 'Paused,Running');
    await world.pass(1);
    t.equal(states(), 'Paused,Paused');
  },
);

t.test('traffic that races a suspension starts the sandbox again, once', async (t) => {
  const world = new Simulation(t, 2);
  const { id } = await world.create(idle({ activeTTLSeconds: 10 }));
  world.beforeCall = (call) =>
    call === 'stop' && Promise.all([world.use(id), world.use(id, true), world.use(id, true)]);
  await world.pass(11);
  t.same(world.callsOf(id), ['create', 'stop', 'start']);
});

t.test('an intent still in the queue at the deadline saves the sandbox', async (t) => {
  const world = new Simulation(t);
  const { id } = await world.create({ timeoutMs: 60_000, extendMs: 300_000 });
  await world.pass(59);
  world.push({ sandboxId: id, observedAt: world.wall });
  await world.pass(5);
  t.equal(world.states.get(id), 'Running');
});

t.test('a clock that jumps ahead leaves time to renew what is in use', async (t) => {
  const world = new Simulation(t);
  const used = await world.create({ timeoutMs: 300_000, extendMs: 300_000 });
  await world.create({ timeoutMs: 300_000, extendMs: 300_000 });
  world.wall += 3_600_000;
  await world.pass(60);
  await world.use(used.id);
  await world.pass(62);
  t.same([...world.states.keys()], [used.id]);
});

t.test('while the engine is away nothing is reaped, and a renewal still counts', async (t) => {
  const world = new Simulation(t);
  const renewed = await world.create({ timeoutMs: 60_000 });
  await world.create({ timeoutMs: 60_000 });
  world.engineAway = true;
  await world.pass(100);
  await t.rejects(world.sandboxes.delete(renewed.id), { status: 503 });
  await world.sandboxes.renew(renewed.id, world.wall + 60_000);
  world.engineAway = false;
  await world.pass(1);
  t.same([...world.states.keys()], [renewed.id]);
});

t.test('only 200 {"active": true} from the probe puts a suspension off', async (t) => {
  let reply = [200, '{"active":true}'] as const as [number, string];
  const app = createServer((_request, response) => response.writeHead(reply[0]).end(reply[1]));
  await once(app.listen(0, '127.0.0.1'), 'listening');
  t.teardown(() => app.close());
  const world = new Simulation(t);
  const policy = idle({
    activeTTLSeconds: 10,
    activeProbe: { port: app.address().port, path: '/busy' },
  });
  const { id } = await world.create(policy);
  await world.pass(35);
  t.same((await world.sandboxes.get(id)).activity, { at: world.wall - 5000, source: 'probe' });
  t.equal(world.states.get(id), 'Running');

  const huge = `{"active":true,"pad":"${'x'.repeat(100_000)}"}`;
  for (reply of [
    [200, '{"active":"true"}'],
    [500, '{"active":true}'],
    [200, 'true'],
    [200, huge],
  ]) {
    const other = await world.create(policy);
    await world.pass(10);
    t.ok(await eventually('the suspension', () => world.states.get(other.id) === 'Paused'));
  }
});

t.test('suspensions that take long do not hold up an expiry', async (t) => {
  const world = new Simulation(t);
  const { id } = await world.create({ timeoutMs: 11_000 });
  for (let count = 0; count < 70; count++) await world.create(idle({ activeTTLSeconds: 10 }));
  const testEnded = new Promise<void>((resolve) => t.teardown(resolve));
  world.beforeCall = (call) => call === 'stop' && testEnded;
  await world.pass(9);
  void world.pass(1);
  await eventually('the suspensions', async () =>
    (await world.sandboxes.list()).every((sandbox) => sandbox.id === id || sandbox.hold),
  );
  await world.pass(1);
  t.notOk(world.states.has(id));
});

t.test('expiries that fall together wait for the queue only once', async (t) => {
  const world = new Simulation(t);
  for (let count = 0; count < 150; count++) {
    await world.create({ timeoutMs: 1000, extendMs: 300_000 });
  }
  let looks = 0;
  world.beforeDepth = () => looks++;
  await world.pass(1);
  t.same([world.states.size, looks], [0, 1]);
});

t.test('a sandbox expires on time while it is still being provisioned', async (t) => {
  const world = new Simulation(t);
  const held = world.holdNext('create');
  const { id } = await world.create({ timeoutMs: 60_000 }, { waitMs: 0 });
  await world.pass(60);
  t.match(statusOf(await world.sandboxes.get(id)), { reason: 'SANDBOX_EXPIRED' });
  held.release();
  t.ok(await eventually('the removal', () => world.callsOf(id).includes('remove')));
});

t.test('a wake still in the queue when retention ends saves the sandbox', async (t) => {
  const world = new Simulation(t);
  const { id } = await world.create(idle({ activeTTLSeconds: 10, retainedTTLSeconds: 10 }));
  await world.pass(19);
  world.push({ sandboxId: id, observedAt: world.wall, wake: true });
  await world.pass(2);
  t.same(world.callsOf(id), ['create', 'stop', 'start']);
});

t.test('activity that reaches only the store during a suspension undoes it', async (t) => {
  const world = new Simulation(t);
  const { id } = await world.create(idle({ activeTTLSeconds: 10 }));
  world.beforeCall = (call) =>
    call === 'stop' &&
    world.replicas[0].store.recordActivity(id, { at: world.wall, source: 'lease' });
  await world.pass(11);
  t.same(world.callsOf(id), ['create', 'stop', 'start']);
});
