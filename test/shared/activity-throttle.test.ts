import { setImmediate as turn } from 'node:timers/promises';
import fc from 'fast-check';
import t from 'tap';
import { ActivityThrottle, type ThrottleOptions } from '../../shared/activity-throttle.ts';
import { MAX_INTENT_AGE_MS, type Intent } from '../../shared/intent.ts';

const SANDBOX = { id: 'a' };

/** A throttle on a clock that starts at 0 and moves only when told to. */
function setUp(options: Partial<ThrottleOptions> = {}) {
  const world = { now: 0, wallStep: 0, queueUp: true };
  const timers = new Set<{ at: number; call(): void }>();
  const sent: (Intent & { at: number })[] = [];
  const throttle = new ActivityThrottle({
    minIntervalMs: 60_000,
    async push(intents) {
      if (!world.queueUp) throw new Error('away');
      sent.push(...intents.map((intent) => ({ ...intent, at: world.now })));
    },
    clock: {
      now: () => world.now,
      unixNow: () => world.now + world.wallStep,
      after(delayMs, call) {
        const timer = { at: world.now + delayMs, call };
        timers.add(timer);
        return () => timers.delete(timer);
      },
    },
    ...options,
  });
  async function advance(ms: number) {
    const end = world.now + ms;
    for (let [next] = timers; next !== undefined && next.at <= end; [next] = timers) {
      timers.delete(next);
      world.now = next.at;
      next.call();
      await turn();
    }
    world.now = end;
  }
  const access = (sandbox = SANDBOX, path?: string) =>
    throttle.end(throttle.begin(sandbox, 80, path));
  return { throttle, world, timers, sent, advance, access, times: () => sent.map(({ at }) => at) };
}

t.test('a burst gives one intent at once, and a burst after the interval one more', async (t) => {
  const { throttle, access, advance, times, timers } = setUp();
  for (let count = 0; count < 100; count++) access();
  await advance(70_000);
  for (let count = 0; count < 100; count++) access();
  await advance(200_000);
  t.same(times(), [0, 70_000]);
  t.equal(throttle.throttled, 198);
  t.equal(timers.size, 0, 'a quiet throttle has no timer');
});

t.test('an access inside the window is reported when it ends, with its own time', async (t) => {
  const { access, advance, sent } = setUp();
  access();
  await advance(10_000);
  access(SANDBOX, '/later?token=1');
  await advance(200_000);
  t.same(sent.slice(1), [
    { sandboxId: 'a', observedAt: 10_000, port: 80, requestUri: '/later', at: 60_000 },
  ]);
});

t.test('a silent stream is reported each interval, and its end once', async (t) => {
  const { throttle, advance, sent, times } = setUp();
  const stream = throttle.begin(SANDBOX, 80);
  await advance(130_000);
  throttle.end(stream);
  await advance(500_000);
  t.same(times(), [0, 60_000, 120_000, 180_000]);
  t.same(
    sent.map(({ observedAt }) => observedAt),
    [0, 60_000, 120_000, 130_000],
  );
});

t.test('the end of a short request is not a second access', async (t) => {
  const { throttle, advance, times } = setUp();
  const request = throttle.begin(SANDBOX, 80);
  await advance(300);
  throttle.end(request);
  await advance(200_000);
  t.same(times(), [0]);
});

t.test('the interval is at most a third of the extension or of the active TTL', async (t) => {
  for (const [policy, expected] of [
    [{ activeTtlSeconds: 30 }, 10_000],
    [{ extendSeconds: 90, activeTtlSeconds: 600 }, 30_000],
    [{ extendSeconds: 3600 }, 60_000],
  ] as const) {
    const { throttle, advance, times } = setUp();
    throttle.begin({ id: 'a', ...policy }, 80);
    await advance(60_000);
    t.equal(times()[1], expected);
  }
});

t.test('a failed push leaves the sandbox due, with no further request', async (t) => {
  const { world, access, advance, sent } = setUp();
  world.queueUp = false;
  access();
  await advance(20_500);
  world.queueUp = true;
  await advance(200_000);
  t.match(sent, [{ observedAt: 0, at: 21_000 }]);
  t.equal(sent.length, 1);
});

t.test('the intent after a long outage is young enough to be believed', async (t) => {
  const { world, access, advance, sent } = setUp();
  world.queueUp = false;
  access();
  await advance(2 * MAX_INTENT_AGE_MS);
  world.queueUp = true;
  await advance(1000);
  t.ok(sent[0].at - sent[0].observedAt < MAX_INTENT_AGE_MS);
});

t.test('an outage keeps only the most recent sandboxes', async (t) => {
  const { world, access, advance, sent } = setUp({ maxSandboxes: 100 });
  world.queueUp = false;
  for (let index = 0; index < 5000; index++) access({ id: `s${index}` });
  await advance(3000);
  world.queueUp = true;
  await advance(3000);
  t.equal(sent.length, 100);
  t.equal(sent.at(-1)!.sandboxId, 's4999');
});

t.test('a step of the wall clock changes no interval', async (t) => {
  const { throttle, world, advance, sent, times } = setUp();
  throttle.begin(SANDBOX, 80);
  await advance(1000);
  world.wallStep = -3_600_000;
  await advance(60_000);
  t.same(times(), [0, 60_000]);
  t.equal(sent[1].observedAt, 60_000 - 3_600_000);
});

t.test('closing reports what is left, and nothing that was reported', async (t) => {
  const { throttle, access, advance, sent } = setUp();
  access({ id: 'reported' });
  access();
  await advance(1000);
  access();
  await throttle.close();
  t.match(sent.slice(2), [{ sandboxId: 'a', observedAt: 1000 }]);
  t.equal(sent.length, 3);
});

t.test('with no interval, every access is reported', async (t) => {
  const { throttle, access, advance, sent } = setUp({ minIntervalMs: 0 });
  for (let count = 0; count < 5; count++) access();
  await advance(10_000);
  t.equal(sent.length, 5);
  t.equal(throttle.throttled, 0);
});

t.test('under any traffic, intents keep their distance and no access goes untold', async (t) => {
  const step = fc.tuple(fc.constantFrom('access', 'open', 'end'), fc.nat(2), fc.nat(15_000));
  const property = fc.asyncProperty(fc.array(step, { maxLength: 40 }), async (steps) => {
    const { throttle, world, access, advance, sent } = setUp({ minIntervalMs: 10_000 });
    const streams = [];
    const accesses = [];
    for (const [action, index, pauseMs] of steps) {
      const id = `s${index}`;
      if (action === 'access') access({ id });
      else if (action === 'open') streams.push(throttle.begin({ id }, 80));
      else if (streams.length > 0) throttle.end(streams.shift()!);
      if (action !== 'end') accesses.push({ id, at: world.now });
      await advance(pauseMs);
    }
    await advance(20_000);
    const spaced = sent.every(({ sandboxId, at }, index) =>
      sent
        .slice(0, index)
        .every((other) => other.sandboxId !== sandboxId || at - other.at >= 10_000),
    );
    const told = accesses.every(({ id, at }) =>
      sent.some((one) => one.sandboxId === id && one.observedAt >= at && one.at <= at + 10_050),
    );
    return spaced && told;
  });
  await t.resolves(fc.assert(property, { seed: 11, numRuns: 300 }));
});
