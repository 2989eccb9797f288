import t from 'tap';
import { parseIdlePolicy } from '../../../shared/idle-policy.ts';
import { eventually } from '../../support/eventually.ts';
import { Simulation } from '../lifecycle/simulation.ts';

async function outcomes(world: Simulation) {
  const counts: Record<string, number> = {};
  for (const { context } of world.replicas) {
    const metric = context.metrics.registry.getSingleMetric(
      'opensandbox_server_gate_outcomes_total',
    )!;
    for (const { labels, value } of (await metric.get()).values) {
      if (value > 0) counts[labels.outcome!] = (counts[labels.outcome!] ?? 0) + value;
    }
  }
  return counts;
}

t.test('every intent is counted with its outcome', async (t) => {
  const world = new Simulation(t);
  const optedIn = { timeoutMs: 60_000, extendMs: 300_000 };
  const renewed = await world.create(optedIn);
  const paused = await world.create(optedIn);
  const others = [
    { timeoutMs: 60_000 },
    { extendMs: 300_000 },
    { ...optedIn, timeoutMs: 3_600_000 },
  ];
  await world.sandboxes.pause(paused.id);
  for (const fields of others) await world.use((await world.create(fields)).id);
  for (const id of [renewed.id, renewed.id, paused.id, 'nobody']) await world.use(id);
  world.push({ sandboxId: renewed.id, observedAt: world.wall - 300_001 });
  await world.deliver();
  await world.replicas[0].handle('{"sandbox_id":');

  t.strictSame(await outcomes(world), {
    renewed: 1,
    malformed: 1,
    stale: 1,
    'unknown-sandbox': 1,
    'not-opted-in': 1,
    'not-running': 1,
    'no-expiry': 1,
    cooldown: 1,
    'would-not-extend': 1,
  });
  t.equal((await world.sandboxes.get(renewed.id)).expiresAt, world.wall + 300_000);
});

t.test('an automatic renewal never shortens, and an explicit one may', async (t) => {
  const world = new Simulation(t);
  const { id, expiresAt } = await world.create({ timeoutMs: 3_600_000, extendMs: 300_000 });
  await world.use(id);
  t.equal((await world.sandboxes.get(id)).expiresAt, expiresAt);
  await world.sandboxes.renew(id, world.wall + 5000);
  await world.sandboxes.pause(id);
  await world.sandboxes.resume(id);
  await world.use(id);
  t.equal(
    (await world.sandboxes.get(id)).expiresAt,
    world.wall + 300_000,
    'a resume keeps the policy',
  );
});

t.test('the cooldown holds across replicas and restarts, even without the lock', async (t) => {
  const world = new Simulation(t, 2);
  const { id } = await world.create({ timeoutMs: 60_000, extendMs: 300_000 });
  for (let second = 0; second <= 180; second++) {
    for (let count = 0; count < 6; count++) world.push({ sandboxId: id, observedAt: world.wall });
    await world.deliver();
    await world.pass(1);
    if (second % 45 === 0) await world.restart(second % 2);
  }
  await world.replicas[1].sandboxes.history(id);
  const renewals = (await world.sandboxes.history(id)).filter(({ type }) => type === 'renewed');
  t.same(
    renewals.map(({ at }) => (at - renewals[0].at) / 1000),
    [0, 60, 120, 180],
  );
});

t.test(
  'activity is recorded without the opt-in, never backwards and never in the future',
  async (t) => {
    const world = new Simulation(t);
    const { id } = await world.create();
    for (const offset of [3_600_000, -5000])
      world.push({ sandboxId: id, observedAt: world.wall + offset });
    await world.deliver();
    t.same((await world.sandboxes.get(id)).activity, { at: world.wall, source: 'gateway' });
  },
);

t.test('a sandbox that expires in use is counted, and its history says why', async (t) => {
  const world = new Simulation(t);
  const { id } = await world.create({ timeoutMs: 60_000 });
  for (let count = 0; count < 6; count++) await world.use(id).then(() => world.pass(10));
  t.match(
    await world.replicas[0].context.metrics.registry.metrics(),
    /expired_in_use_total{opted_in="false"} 1/,
  );
  const history = await world.sandboxes.history(id);
  t.same(
    history.map(({ type, cause }) => `${type} ${cause ?? ''}`.trim()),
    ['created', 'renewal-skipped not-opted-in', 'expired'],
  );
});

t.test('a renewal or wake that the store refused needs no second intent', async (t) => {
  const world = new Simulation(t);
  const timed = await world.create({ timeoutMs: 60_000, extendMs: 300_000 });
  const idle = await world.create({ idlePolicy: parseIdlePolicy({ activeTTLSeconds: 10 }) });
  await world.pass(10);
  await Promise.all([world.failNextWrite('replace'), world.use(timed.id)]);
  await Promise.all([world.failNextWrite('recordActivity'), world.use(idle.id, true)]);
  await eventually('the renewal', async () => (await world.sandboxes.get(timed.id)).renewedAt);
  await eventually('the wake', () => world.states.get(idle.id) === 'Running');
  t.strictSame(await outcomes(world), { error: 2 });
});

t.test('a clock that was set back does not stretch the cooldown', async (t) => {
  const world = new Simulation(t);
  const { id } = await world.create({ timeoutMs: 60_000, extendMs: 300_000 });
  await world.use(id);
  world.wall -= 3_600_000;
  await world.sandboxes.renew(id, world.wall + 60_000);
  await world.use(id);
  t.equal((await world.sandboxes.get(id)).expiresAt, world.wall + 300_000);
});
