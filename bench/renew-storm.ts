import { findProgram } from '../test/support/programs.ts';
import { withScope } from '../test/support/scope.ts';
import { prepareStorm } from '../test/support/storm.ts';
import { printTable, progress, type Benchmark } from './report.ts';

export const run: Benchmark = ({ quick }) =>
  withScope(async (scope) => {
    if (findProgram('redis-server') === undefined)
      return console.log('Skipped: redis-server is not installed.');
    const plan = quick
      ? { sandboxes: 100, intervalSeconds: 1, extendSeconds: 6, seconds: 8 }
      : { sandboxes: 1000, intervalSeconds: 5, extendSeconds: 30, seconds: 42 };
    progress(`starting 2 gateways, 2 servers, Redis and ${plan.sandboxes} sandboxes`);
    const storm = await prepareStorm(scope, plan);
    const rows = [];
    for (const rate of [60, 600, 6000]) {
      progress(`${rate} requests a second for ${plan.seconds} s`);
      const result = await storm(rate);
      const broken =
        result.mostIntents > result.intentBound || result.mostRenewals > result.renewalBound;
      if (broken || result.failed + result.expired + result.othersRenewed > 0) process.exitCode = 1;
      rows.push({
        'Requests/s': rate,
        Requests: result.requests,
        Intents: result.intents,
        Renewals: result.renewals,
        'Most intents for one (bound)': `${result.mostIntents} (${result.intentBound})`,
        'Most renewals of one (bound)': `${result.mostRenewals} (${result.renewalBound})`,
        Failed: result.failed,
        Expired: result.expired,
        'Others renewed': result.othersRenewed,
      });
    }
    const { sandboxes, seconds, intervalSeconds } = plan;
    printTable(
      `Renew storm: ${sandboxes} sandboxes, ${seconds} s a rate, interval ${intervalSeconds} s`,
      rows,
    );
  });
