// npm run chaos [-- --seed <n> --short]
import { parseArgs } from 'node:util';
import { printTable, progress } from '../../bench/report.ts';
import { findProgram } from '../support/programs.ts';
import { withScope } from '../support/scope.ts';
import { runChaos } from './run.ts';

process.env.EDGE_BUILT = '1';

const { values } = parseArgs({
  options: { seed: { type: 'string', default: '1' }, short: { type: 'boolean', default: false } },
});
if (!/^\d{1,9}$/.test(values.seed)) throw new Error('--seed takes a whole number');
if (findProgram('redis-server') === undefined) throw new Error('the chaos run needs redis-server');

const options = { seed: Number(values.seed), short: values.short, progress };
const { rows, totals, violations } = await withScope((scope) => runChaos(scope, options));
printTable(`Faults under load, seed ${options.seed}`, rows);
console.log(
  `${totals.exchanges} exchanges, ${totals.renewals} renewals, ${totals.acknowledged} acknowledged writes.`,
);
console.log(
  violations.length === 0
    ? 'No sandbox in use was stopped, no acknowledged write was lost, and renewals kept their bound.'
    : violations.map((violation) => `BROKEN: ${violation}`).join('\n'),
);
process.exitCode = violations.length === 0 ? 0 : 1;
