import { renameSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import fc from 'fast-check';
import { expireIn, inParallel, optIn, startDeployment } from '../support/deployment.ts';
import { eventually } from '../support/eventually.ts';
import { tempFolder, type Scope } from '../support/scope.ts';
import { FAULTS, type Outcome, type Stage } from './faults.ts';
import { Load, type Kind } from './load.ts';

const INTERVAL_SECONDS = 1;

/** Longer than any one outage, and shorter than the run: only traffic gets a sandbox through. */
const LIFE_SECONDS = 24;
const KINDS: Kind[] = ['http', 'sse', 'websocket'];

export interface ChaosOptions {
  seed: number;
  short: boolean;
  progress?: (message: string) => void;
}

/** Strikes with every fault, in a seeded order. Returns a row for each, and every broken promise. */
export async function runChaos(scope: Scope, { seed, short, progress }: ChaosOptions) {
  const stage = await setStage(scope, seed, short ? 3500 : 7000);
  const { servers, load, store, renewals, pick } = stage;
  const violations: string[] = [];

  // Each kind of traffic alone has to keep a renewed sandbox, and an idle-policy one, alive.
  const policies = [
    { timeout: 86_400, ...optIn(LIFE_SECONDS) },
    { lifecycle: { activeTTLSeconds: LIFE_SECONDS } },
    { timeout: 86_400 },
  ];
  const inUse: string[] = await inParallel(
    9,
    async (n) => (await servers[n % 2].create(policies[n % 3])).id,
  );
  const withPolicy = (index: number) => inUse.filter((_, n) => n % 3 === index);
  const unused = [
    (await servers[0].create(policies[0])).id,
    (await servers[1].create(policies[1])).id,
  ];
  for (const id of [...withPolicy(0), unused[0]]) await expireIn(servers[0], id, LIFE_SECONDS);
  inUse.forEach((id, n) => load.add(KINDS[Math.floor(n / 3)], `${id}-${stage.appPort}`));
  store.subscribe((id, sandbox) => {
    const fate = sandbox === undefined ? 'removed' : (sandbox.ending ?? sandbox.hold?.by);
    if (inUse.includes(id) && fate !== undefined)
      violations.push(`a sandbox in use was stopped (${fate})`);
  });
  const ledger = keepLedger(scope, stage);

  const names = Object.keys(FAULTS);
  const order = Array.from({ length: short ? 1 : 2 }, () => {
    const left = [...names];
    return names.map(() => left.splice(pick(left.length), 1)[0]);
  }).flat();
  const strikes: (Outcome & { name: string; from: number; to: number })[] = [];
  for (const name of order) {
    progress?.(name);
    const from = performance.now();
    const outcome = await FAULTS[name](stage).catch((error) => {
      violations.push(`${name}: ${error.message}`);
      return { note: 'FAILED' };
    });
    const overAt = stage.now();
    const renewedSince = (id: string) => (renewals.get(id)?.at(-1) ?? 0) > overAt;
    await eventually('renewals', () => withPolicy(0).every(renewedSince), 15_000).catch(() => {
      violations.push(`${name}: renewals did not resume`);
    });
    strikes.push({ name, from, to: performance.now(), ...outcome });
  }

  // If these stayed too, the run would show nothing about the ones in use.
  const unusedWent = () =>
    store.peek(unused[0]) === undefined && store.peek(unused[1])?.hold?.by === 'idle';
  await eventually('the unused', unusedWent, 2.5 * LIFE_SECONDS * 1000).catch(() => {
    violations.push('an unused sandbox was not expired or suspended');
  });
  const { acknowledged, lost } = await ledger.close();
  await load.stop();

  if (lost > 0 || acknowledged === 0)
    violations.push(`${lost} of ${acknowledged} acknowledged writes were lost`);
  for (const [id, times] of renewals) {
    if (!withPolicy(0).includes(id)) violations.push('a sandbox that did not opt in was renewed');
    if (times.some((at, n) => at - times[n - 1] < INTERVAL_SECONDS * 1000))
      violations.push('a renewal came within the cooldown');
  }
  const failed = load.exchanges.filter(({ error }) => error !== undefined);
  const unexcused = failed.filter(
    (exchange) => !strikes.some(({ excuses }) => excuses?.(exchange)),
  );
  for (const { kind, error, endedAt } of unexcused) {
    violations.push(
      `${kind} failed after "${strikes.findLast(({ from }) => from <= endedAt)?.name}": ${error}`,
    );
  }

  const rows = strikes.map(({ name, note, from, to }) => {
    const count = (list: typeof failed) =>
      list.filter(({ endedAt }) => endedAt >= from && endedAt < to).length;
    return {
      Fault: name,
      Outcome: note,
      Exchanges: count(load.exchanges),
      'Failed on the killed worker': count(failed) - count(unexcused),
      'Failed otherwise': count(unexcused),
    };
  });
  const totals = {
    exchanges: load.exchanges.length,
    renewals: [...renewals.values()].flat().length,
    acknowledged,
  };
  return { rows, totals, violations: [...new Set(violations)] };
}

async function setStage(scope: Scope, seed: number, outageMs: number): Promise<Stage> {
  const file = join(tempFolder(scope), 'clock-offset');
  let offset = 0;
  const stepClocks = (ms: number) => {
    writeFileSync(`${file}.new`, `${(offset += ms)}`);
    renameSync(`${file}.new`, file);
  };
  stepClocks(0);
  const env = {
    CLOCK_OFFSET_FILE: file,
    NODE_OPTIONS: `--import=${new URL('clock-step.js', import.meta.url)}`,
  };
  const deployment = await startDeployment(scope, {
    intervalSeconds: INTERVAL_SECONDS,
    workers: 2,
    env,
  });
  const load = new Load(deployment.gateways);
  scope.teardown(() => load.stop());
  const numbers = fc.sample(fc.noBias(fc.nat()), { seed, numRuns: 5000 });
  const { id: faultyId } = await deployment.servers[0].create();
  const pick = (limit: number) => numbers.pop()! % limit;
  return {
    ...deployment,
    load,
    outageMs,
    faultyId,
    pick,
    stepClocks,
    now: () => Date.now() + offset,
  };
}

/** Writes through both servers throughout, and remembers what they acknowledged. */
function keepLedger(scope: Scope, { servers, faultyId }: Stage) {
  const keys: string[] = [];
  const created: string[] = [];
  let writing = true;
  const writers = servers.map(async (server, index) => {
    for (let count = 0; writing; count++) {
      const key = `write-${index}-${count}`;
      const reply = await server
        .call('PATCH', `/v1/sandboxes/${faultyId}/metadata`, { [key]: '' })
        .catch(() => undefined);
      if (reply?.status === 200) keys.push(key);
      if (count % 10 === 0)
        await server.create().then(
          ({ id }) => created.push(id),
          () => {},
        );
      await sleep(250);
    }
  });
  const stop = () => ((writing = false), Promise.all(writers));
  scope.teardown(stop);
  return {
    async close() {
      await stop();
      const { metadata } = await servers[0].get(faultyId);
      const states = await Promise.all(created.map((id) => servers[1].state(id)));
      const lost =
        keys.filter((key) => !(key in metadata)).length +
        states.filter((state) => state !== 'Running').length;
      return { acknowledged: keys.length + created.length, lost };
    },
  };
}
