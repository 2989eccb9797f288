import { setTimeout as sleep } from 'node:timers/promises';
import type { Logger } from '../../shared/logger.ts';
import { MAX_LOOKUP_IDS } from '../../shared/route-feed.ts';
import { within } from '../../shared/within.ts';
import type { Provider } from '../providers/provider.ts';

/** Brings the table up to date for these ids. Resolves to whether it could, and never rejects. */
export type CatchUp = (ids: readonly string[]) => Promise<boolean>;

interface Round {
  ids: Set<string>;
  answered: Promise<boolean>;
}

export interface LookUps {
  catchUp: CatchUp;
  rounds: { answered: number; failed: number };
}

const GAP_MS = 100;
const PATIENCE_MS = 2000;
/** While the source is away, clients should hear so quickly; but it may have just come back. */
const OUTAGE_PATIENCE_MS = 250;

/** The one way in which requests make the provider do anything. */
export function pacedLookUps(provider: Provider, log: Logger): LookUps {
  const rounds = { answered: 0, failed: 0 };
  const ask: CatchUp = async (ids) => {
    try {
      await provider.catchUp?.(ids);
      rounds.answered++;
      return true;
    } catch (err) {
      rounds.failed++;
      log.debug({ err }, 'a route look-up failed');
      return false;
    }
  };
  return { catchUp: inRounds(ask, GAP_MS), rounds };
}

/**
 * Gathers calls into rounds, one at a time and `gapMs` apart, so that a flood of unknown ids costs
 * the source a fixed rate. A call never joins a round that has begun, whose answer may predate it.
 */
export function inRounds(source: CatchUp, gapMs: number): CatchUp {
  let next: Round | undefined;
  let turn: Promise<unknown> = Promise.resolve();
  let failing = false;

  async function run(ids: Set<string>): Promise<boolean> {
    next = undefined;
    failing = (await within(PATIENCE_MS, source([...ids]))) !== true;
    return !failing;
  }

  function schedule(): Round {
    const ids = new Set<string>();
    const finished = turn.then(() => run(ids));
    turn = finished.then(() => sleep(gapMs));
    return {
      ids,
      answered: within(failing ? OUTAGE_PATIENCE_MS : PATIENCE_MS, finished).then(Boolean),
    };
  }

  return (ids) => {
    next ??= schedule();
    // Ids past the limit still wait for the round, which gives the watch time to bring them.
    for (const id of ids) if (next.ids.size < MAX_LOOKUP_IDS) next.ids.add(id);
    return next.answered;
  };
}
