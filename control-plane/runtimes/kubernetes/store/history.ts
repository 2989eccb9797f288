import { LRUCache } from 'lru-cache';
import { parseJsonObject } from '../../../../shared/json.ts';
import type { RedisClient } from '../../../../shared/redis.ts';
import type { Sandbox } from '../../../lifecycle/sandbox.ts';
import {
  HISTORY_TTL_MS,
  MAX_HISTORY_EVENTS,
  type History,
  type HistoryEvent,
} from '../../../store/history.ts';
import type { Workload } from './record.ts';

/** About 30 MB. The histories that were written to longest ago give way. */
const MAX_EVENTS_IN_MEMORY = 200_000;

const BY_CLUSTER = 'cluster';

/** A controller goes by its own clock, and by whole seconds. */
const CLOCK_SKEW_MS = 2000;

const APPEND = `
if redis.call('rpush', KEYS[1], ARGV[1]) > ${MAX_HISTORY_EVENTS} then
  redis.call('lset', KEYS[1], 0, redis.call('lpop', KEYS[1]))
end
redis.call('pexpire', KEYS[1], ${HISTORY_TTL_MS})`;

/** A Redis list for each sandbox. Memory holds the events that Redis did not take. */
export class SharedHistory implements History {
  readonly #redis: RedisClient | undefined;
  readonly #prefix: string;
  readonly #memory = new LRUCache<string, HistoryEvent[]>({
    maxSize: MAX_EVENTS_IN_MEMORY,
    sizeCalculation: (events) => events.length,
    ttl: HISTORY_TTL_MS,
  });

  constructor(redis: RedisClient | undefined, prefix: string) {
    this.#redis = redis;
    this.#prefix = prefix;
  }

  append(id: string, event: HistoryEvent): void {
    const keep = (): void => {
      this.#memory.set(id, capped([...(this.#memory.get(id) ?? []), event]));
    };
    if (this.#redis === undefined) keep();
    else this.#redis.eval(APPEND, 1, this.#prefix + id, JSON.stringify(event)).catch(keep);
  }

  async read(id: string): Promise<HistoryEvent[]> {
    const texts = await this.#redis?.lrange(this.#prefix + id, 0, -1).catch(() => []);
    const shared = (texts ?? []).flatMap((text) => parseJsonObject(text) ?? []);
    const events = [...(shared as unknown as HistoryEvent[]), ...(this.#memory.get(id) ?? [])];
    events.sort((a, b) => a.at - b.at);
    // Every replica sees what the cluster did, and notes it.
    const isEcho = ({ type, cause }: HistoryEvent, index: number): boolean =>
      cause === BY_CLUSTER && events[index - 1]?.type === type;
    return capped(events.filter((event, index) => !isEcho(event, index)));
  }

  /** Notes an end that the lifecycle had no part in: a controller's expiry, or `kubectl delete`. */
  witness(next: Workload | undefined, previous: Workload | undefined): void {
    const record = previous?.record;
    if (record === undefined || record.ending !== undefined) return;
    if (record.operation?.kind === 'create') return;
    const at = Date.now();
    const note = (type: HistoryEvent['type']): void =>
      this.append(record.id, { at, type, cause: BY_CLUSTER });
    const overdue = (record.expiresAt ?? Infinity) <= at + CLOCK_SKEW_MS;
    if (next === undefined) note(overdue && !isKeptExpired(record) ? 'expired' : 'deleted');
    else if (isKeptExpired(next.record) && !isKeptExpired(record)) note('expired');
  }

  /** The TTL is to count from a sandbox's end, so it is moved on while the sandbox lives. */
  retain(id: string): void {
    this.#memory.get(id, { updateAgeOnGet: true });
    this.#redis?.pexpire(this.#prefix + id, HISTORY_TTL_MS).catch(() => undefined);
  }
}

function capped(events: HistoryEvent[]): HistoryEvent[] {
  return events.toSpliced(1, Math.max(0, events.length - MAX_HISTORY_EVENTS));
}

function isKeptExpired(sandbox: Sandbox | undefined): boolean {
  return sandbox?.observed.reason === 'SandboxExpired';
}
