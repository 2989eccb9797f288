import { CORE_METHODS, type PoolStateStore } from '../stores/store.ts';
import { checkMethods, checkOptions, timerSeconds } from '../validation.ts';
import { MATRIX } from './matrix.ts';
import { Trial, type ComplianceOptions } from './trial.ts';

/** A store, or a function that makes one for each check. Checks use pool names of their own. */
export type StoreSource = PoolStateStore | (() => PoolStateStore | Promise<PoolStateStore>);

export interface ComplianceCheck {
  name: string;
  /** Rejects if the store breaks this part of the contract. */
  run: () => Promise<void>;
}

export interface ComplianceResult {
  name: string;
  passed: boolean;
  error?: unknown;
}

/** The eleven checks, to be registered with any test runner. */
export function complianceChecks(
  source: StoreSource,
  options: ComplianceOptions = {},
): ComplianceCheck[] {
  checkOptions(options, { shortTtlSeconds: timerSeconds(0.01), settleSeconds: timerSeconds(0) });
  return Object.entries(MATRIX).map(([name, row]) => ({
    name,
    run: async () => {
      const store = typeof source === 'function' ? await source() : source;
      checkMethods('store', store, CORE_METHODS);
      const trial = new Trial(store, options);
      try {
        await row(trial);
      } finally {
        // Tidiness is no part of the contract, and must not hide the row's own failure.
        await trial.cleanUp().catch(() => {});
      }
    },
  }));
}

/** Runs every check, without a test runner. */
export async function runComplianceSuite(
  source: StoreSource,
  options?: ComplianceOptions,
): Promise<ComplianceResult[]> {
  const results: ComplianceResult[] = [];
  for (const { name, run } of complianceChecks(source, options)) {
    try {
      await run();
      results.push({ name, passed: true });
    } catch (error) {
      results.push({ name, passed: false, error });
    }
  }
  return results;
}
