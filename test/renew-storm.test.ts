import t from 'tap';
import { requireProgram } from './support/components.ts';
import { prepareStorm } from './support/storm.ts';

requireProgram('redis-server');
t.setTimeout(180_000);

const storm = await prepareStorm(t, {
  sandboxes: 10,
  intervalSeconds: 1,
  extendSeconds: 7,
  seconds: 9,
});

for (const rate of [20, 2000]) {
  await t.test(
    `at ${rate} requests a second, intents and renewals stay within their bounds`,
    async (t) => {
      const result = await storm(rate);
      t.comment(JSON.stringify(result));
      t.has(result, { failed: 0, expired: 0, othersRenewed: 0 });
      t.ok(result.mostIntents > 0 && result.mostIntents <= result.intentBound);
      t.ok(result.mostRenewals > 0 && result.mostRenewals <= result.renewalBound);
    },
  );
}

await t.test('killing Redis under load fails no request', async (t) => {
  const result = await storm(1000, 4, (redis) => redis.kill());
  t.ok(result.requests > 0);
  t.equal(result.failed, 0);
});
