import t from 'tap';
import { requireProgram } from '../support/components.ts';
import { FAULTS } from './faults.ts';
import { runChaos } from './run.ts';

requireProgram('redis-server');
requireProgram('ps');
t.setTimeout(280_000);

t.test('every fault is survived with nothing lost', { timeout: 280_000 }, async (t) => {
  const { rows, totals, violations } = await runChaos(t, { seed: 1, short: true });
  t.strictSame(violations, []);
  t.same(rows.map((row) => row.Fault).sort(), Object.keys(FAULTS).sort());
  t.ok(
    rows.every((row) => row.Exchanges > 0),
    JSON.stringify(totals),
  );
});
