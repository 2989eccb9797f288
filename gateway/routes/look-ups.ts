import { setTimeout as sleep } from 'node:timers/promises';
import { MAX_LOOKUP_IDS } from '../../shared/route-feed.ts';
import { within } from '../../shared/within.ts';

/** Brings the table up to date for these ids. Resolves to whether it could, and never rejects. */
export type CatchUp = (ids: readonly string[]) => Promise<boolean>;

interface Round {
  ids: Set<string>;
  answered: Promise<boolean>;
}

const PATIENCE_MS = 2000;
/** While the source is away, clients should hear so quickly; but it may have just come back. */
const OUTAGE_PATIENCE_MS = 250;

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
