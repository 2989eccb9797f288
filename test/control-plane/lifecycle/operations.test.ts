import { setImmediate as nextTurn } from 'node:timers/promises';
import t from 'tap';
import { ApiError } from '../../../control-plane/errors.ts';
import { InventorySync, sweepPauseMs } from '../../../control-plane/lifecycle/inventory-sync.ts';
import { statusOf } from '../../../control-plane/lifecycle/status.ts';
import { parseIdlePolicy } from '../../../shared/idle-policy.ts';
import { within } from '../../../shared/within.ts';
import { eventually } from '../../support/eventually.ts';
import { Simulation } from './simulation.ts';

function failAlways(world: Simulation, kind: string) {
  world.beforeCall = (call) => {
    if (call === kind) throw new ApiError(500, 'BROKEN', `no ${kind}`);
  };
}

t.test('a create that was answered Pending is finished after its replica dies', async (t) => {
  const world = new Simulation(t, 2);
  const held = world.holdNext('create');
  const pending = await world.create({ env: { SECRET: 'value' } }, { waitMs: 0 });
  t.equal(statusOf(pending).state, 'Pending');
  await world.replicas[0].kill();
  held.release();
  await world.pass(16);
  const finished = await world.replicas[1].sandboxes.getStarted(pending.id);
  t.equal(statusOf(finished).state, 'Running');
  t.notMatch(JSON.stringify(finished), /SECRET/, 'the spec is not kept');
});

t.test('a create that nobody was told about is undone after its replica dies', async (t) => {
  const world = new Simulation(t, 2);
  const held = world.holdNext('create');
  const lost = world.create().catch((error) => error);
  world.states.set(await held.reached, 'Running');
  await world.replicas[0].kill();
  held.release();
  t.type(await lost, Error);
  await world.pass(16);
  t.same([world.states.size, await world.replicas[1].sandboxes.list()], [0, []]);
});

t.test('a background failure stays readable for its TTL', async (t) => {
  const world = new Simulation(t);
  const held = world.holdNext('create');
  const hold = world.beforeCall;
  world.beforeCall = async (call, id) => {
    await hold(call, id);
    throw new ApiError(500, 'PULL_FAILED', 'no such image');
  };
  const { id } = await world.create({ timeoutMs: 60_000 }, { waitMs: 0 });
  held.release();
  await t.rejects(world.sandboxes.getStarted(id), { code: 'PULL_FAILED' });
  await world.pass(3599);
  t.match(statusOf(await world.sandboxes.get(id)), { state: 'Failed', message: 'no such image' });
  await world.pass(1);
  await t.rejects(world.sandboxes.get(id), { status: 404 });
});

t.test('a delete during provisioning leaves nothing', async (t) => {
  const world = new Simulation(t, 2);
  const held = world.holdNext('create');
  const creating = world.create().catch((error) => error.code);
  const id = await held.reached;
  const deleting = world.replicas[1].sandboxes.delete(id);
  await eventually('the mark', async () => (await world.sandboxes.get(id)).ending);
  held.release();
  await deleting;
  t.equal(await creating, 'SANDBOX::CREATE_INTERRUPTED');
  t.same(world.callsOf(id), ['create', 'remove']);
});

t.test('one Idempotency-Key makes one sandbox, on any replica and after a restart', async (t) => {
  const world = new Simulation(t, 2);
  const options = { idempotencyKey: 'key' };
  const request = { env: { A: '1', B: '2' } };
  const racing = [1, 2, 3, 4].map(() => (world.replicas.reverse(), world.create(request, options)));
  const ids = (await Promise.all(racing)).map(({ id }) => id);
  await world.restart();
  ids.push((await world.create({ env: { B: '2', A: '1' } }, options)).id);
  t.equal(new Set(ids).size, 1);
  t.match(ids[0], /^[0-9a-f]{8}-[0-9a-f]{4}-4[0-9a-f]{3}-[89ab][0-9a-f]{3}-[0-9a-f]{12}$/);
  t.same(world.callsOf(ids[0]), ['create']);
  await t.rejects(world.create({}, options), { code: 'SANDBOX::IDEMPOTENCY_CONFLICT' });
});

t.test('a key whose create failed can be used again', async (t) => {
  const world = new Simulation(t);
  failAlways(world, 'create');
  await t.rejects(world.create({}, { idempotencyKey: 'key' }), { code: 'BROKEN' });
  world.beforeCall = () => {};
  t.equal(statusOf(await world.create({}, { idempotencyKey: 'key' })).state, 'Running');
});

t.test('a removal that fails is tried again until it works', async (t) => {
  const world = new Simulation(t);
  const { id } = await world.create({ timeoutMs: 60_000 });
  failAlways(world, 'remove');
  await world.pass(100);
  t.match(statusOf(await world.sandboxes.get(id)), {
    state: 'Stopping',
    reason: 'SANDBOX_EXPIRED',
  });
  world.beforeCall = () => {};
  await world.pass(31);
  t.equal(world.states.size, 0);
});

t.test('a pause or resume that fails says so, and can be repeated', async (t) => {
  const world = new Simulation(t);
  const { id } = await world.create({ idlePolicy: parseIdlePolicy({ retainedTTLSeconds: 20 }) });
  failAlways(world, 'stop');
  await t.rejects(world.sandboxes.pause(id), { code: 'BROKEN' });
  failAlways(world, 'start');
  await world.sandboxes.pause(id);
  await world.pass(19);
  await t.rejects(world.sandboxes.resume(id), { code: 'BROKEN' });
  t.equal(statusOf(await world.sandboxes.get(id)).state, 'Paused');
  await world.pass(19);
  world.beforeCall = () => {};
  await world.sandboxes.resume(id);
  t.equal(world.states.get(id), 'Running');
});

t.test('concurrent metadata patches on two replicas all hold', async (t) => {
  const world = new Simulation(t, 2);
  const { id } = await world.create();
  const keys = Array.from({ length: 40 }, (_, n) => `key${n}`);
  await Promise.all(
    keys.map((key, n) => world.replicas[n % 2].sandboxes.patchMetadata(id, { [key]: '' })),
  );
  t.same(Object.keys((await world.sandboxes.get(id)).metadata).sort(), keys.sort());
});

t.test('a store that fails for a moment does not undo a create that was answered', async (t) => {
  const world = new Simulation(t);
  const held = world.holdNext('create');
  const { id } = await world.create({}, { waitMs: 0 });
  await held.reached;
  const failed = world.failNextWrite('replace');
  held.release();
  await failed;
  await nextTurn();
  await world.pass(2);
  t.equal(statusOf(await world.sandboxes.get(id)).state, 'Running');
  t.same(world.callsOf(id), ['create']);
});

t.test('a replica that stalled in a create spoils nothing when it goes on', async (t) => {
  for (const answered of [true, false]) {
    const world = new Simulation(t, 2);
    const held = world.holdNext('create');
    const creating = world.create({}, { waitMs: answered ? 0 : 20_000 }).catch((error) => error);
    const id = await held.reached;
    await world.pass(16);
    if (answered) held.fail(new Error('the name is taken'));
    else held.release();
    await creating;
    await world.replicas[0].scheduler.drive(id);
    t.equal(world.states.get(id), answered ? 'Running' : undefined);
  }
});

t.test("a clock that jumps ahead does not take away another replica's create", async (t) => {
  const world = new Simulation(t, 2);
  const held = world.holdNext('create');
  const creating = world.create();
  await held.reached;
  world.wall += 3_600_000;
  await world.pass(2);
  held.release();
  t.same(world.callsOf((await creating).id), ['create']);
});

t.test('a suspension that the engine left unanswered is finished when it is back', async (t) => {
  const world = new Simulation(t);
  const { id } = await world.create({ idlePolicy: parseIdlePolicy({ activeTTLSeconds: 10 }) });
  world.beforeCall = () => {
    world.engineAway = true;
    throw new ApiError(503, 'AWAY', 'The engine is away.');
  };
  await world.pass(12);
  world.beforeCall = () => {};
  world.engineAway = false;
  await world.pass(1);
  t.match(statusOf(await world.sandboxes.get(id)), { reason: 'IDLE_SUSPENDED' });
});

t.test('an engine that hangs on a look does not hold up a renewal', async (t) => {
  const world = new Simulation(t);
  const { id } = await world.create({ timeoutMs: 60_000 });
  const { context } = world.replicas[0];
  const looking = new Promise<void>((reached) => {
    context.runtime.observe = () => new Promise(() => reached());
  });
  void new InventorySync(context, { watch() {}, survey: async () => world.states }).start();
  await looking;
  const renewed = await within(10_000, world.sandboxes.renew(id, world.wall + 90_000));
  t.equal(renewed?.expiresAt, world.wall + 90_000);
});

t.test('a create that a shutdown cuts off before its answer is undone', async (t) => {
  const world = new Simulation(t);
  const held = world.holdNext('create');
  const creating = world.create();
  await held.reached;
  const closed = world.replicas[0].scheduler.close();
  held.fail(new Error('aborted'));
  await t.rejects(creating, { message: /the server stopped/ });
  await closed;
  await world.restart();
  await world.pass(16);
  t.same(await world.sandboxes.list(), []);
});

t.test('an entrypoint that has exited before its create returns is in the history', async (t) => {
  const world = new Simulation(t);
  world.replicas[0].context.runtime.create = async () => ({ state: 'Failed', since: 0 });
  const { id } = await world.create();
  t.match((await world.sandboxes.history(id)).at(-1), { type: 'exited' });
});

t.test('only a runtime that stays slow is swept less often, and then within a bound', async (t) => {
  t.equal(sweepPauseMs([10, 60_000]), 5000);
  t.equal(sweepPauseMs([500, 600]), 10_000);
  t.equal(sweepPauseMs([60_000, 60_000]), 30_000);
});
