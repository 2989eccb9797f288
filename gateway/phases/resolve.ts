import { LRUCache } from 'lru-cache';
import type { CatchUp } from '../routes/look-ups.ts';
import type { Entry, RouteTable } from '../routes/table.ts';
import type { Destination } from './route.ts';

const MAX_WAITING = 10_000;
const MISS_TTL_MS = 1000;

/** Finds a destination's sandbox, and asks the provider when the table may be behind. */
export class Resolver {
  readonly #table: RouteTable;
  readonly #catchUp: CatchUp;
  /** Ids that the provider has just denied. The table is read first, so they hide no new route. */
  readonly #misses = new LRUCache<string, true>({ max: 10_000, ttl: MISS_TTL_MS });
  #waiting = 0;

  constructor(table: RouteTable, catchUp: CatchUp) {
    this.#table = table;
    this.#catchUp = catchUp;
  }

  find({ id, byHost }: Destination): Entry | undefined {
    return this.#table.find(id) ?? (byHost ? this.#table.find(id.toLowerCase()) : undefined);
  }

  mayLookUp(id: string): boolean {
    return this.#waiting < MAX_WAITING && !this.#misses.has(id);
  }

  async lookUp(destination: Destination): Promise<void> {
    // The id is a slice of the request, and a cache that kept it would keep all of that.
    const id = structuredClone(destination.id);
    this.#waiting++;
    const answered = await this.#catchUp([id]);
    this.#waiting--;
    if (answered && this.find(destination) === undefined) this.#misses.set(id, true);
  }
}
