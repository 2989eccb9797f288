import { setImmediate as nextTurn } from 'node:timers/promises';
import { asApiError, type ApiError } from '../errors.ts';
import type { Activity, Sandbox } from '../lifecycle/sandbox.ts';
import type { Database } from './database.ts';
import type { SandboxStore, StoreListener } from './sandbox-store.ts';

/**
 * Revisions count up across the whole table, and a removal leaves a row without a record. So
 * "everything after the last revision seen" is all that a replica needs to follow the others.
 */
const NEXT_REVISION = '(SELECT coalesce(max(revision), 0) + 1 FROM sandboxes)';

const SQL = {
  changes:
    'SELECT id, revision, record FROM sandboxes WHERE revision > ? ORDER BY revision LIMIT 1',
  insert: `INSERT INTO sandboxes (id, revision, record) VALUES (?, ${NEXT_REVISION}, ?)
           ON CONFLICT (id) DO UPDATE
           SET revision = excluded.revision, record = excluded.record, removed_at = NULL
           WHERE record IS NULL`,
  replace: `UPDATE sandboxes SET revision = ${NEXT_REVISION}, record = ?
            WHERE id = ? AND revision = ? AND record IS NOT NULL`,
  remove: `UPDATE sandboxes SET revision = ${NEXT_REVISION}, record = NULL, removed_at = ?
           WHERE id = ? AND record IS NOT NULL`,
  touch: `INSERT OR REPLACE INTO sandboxes (id, revision) VALUES ('', ${NEXT_REVISION})`,
  activity: `UPDATE sandboxes
             SET revision = ${NEXT_REVISION}, record = json_set(record, '$.activity', json(?))
             WHERE id = ? AND record IS NOT NULL AND coalesce(record ->> '$.activity.at', 0) < ?`,
};

type Statement = ReturnType<Database['connection']['prepare']>;

interface Batch {
  /** Each says whether it changed a row. */
  writes: (() => boolean)[];
  results: Promise<boolean[]>;
}

interface Row {
  id: string;
  revision: number;
  record: string | null;
}

export class SqliteSandboxStore implements SandboxStore {
  readonly #database: Database;
  readonly #statements: Record<keyof typeof SQL, Statement>;
  readonly #sandboxes = new Map<string, Sandbox>();
  readonly #listeners = new Set<StoreListener>();
  #seen = 0;
  #batch: Batch | undefined;
  #outage: ApiError | undefined;

  constructor(database: Database) {
    this.#database = database;
    const prepare = (sql: string): Statement => database.connection.prepare(sql);
    this.#statements = {
      changes: prepare(SQL.changes),
      insert: prepare(SQL.insert),
      replace: prepare(SQL.replace),
      remove: prepare(SQL.remove),
      touch: prepare(SQL.touch),
      activity: prepare(SQL.activity),
    };
    this.#catchUp();
  }

  peek(id: string): Sandbox | undefined {
    return this.#sandboxes.get(id);
  }

  all(): Iterable<Sandbox> {
    return this.#sandboxes.values();
  }

  async load(id: string): Promise<Sandbox | undefined> {
    await this.refresh();
    return this.peek(id);
  }

  view(id: string): Promise<Sandbox | undefined> {
    return this.load(id);
  }

  refresh(): Promise<void> {
    return this.#database.read(() => this.#catchUp());
  }

  async insert(sandbox: Sandbox): Promise<Sandbox | undefined> {
    const written = await this.#write('insert', [sandbox.id, encode(sandbox)]);
    return written ? this.#stored(sandbox) : undefined;
  }

  async replace(previous: Sandbox, next: Sandbox): Promise<Sandbox | undefined> {
    const written = await this.#write('replace', [
      encode(next),
      next.id,
      Number(previous.revision),
    ]);
    return written ? this.#stored(next) : undefined;
  }

  async remove(id: string): Promise<void> {
    await this.#write('remove', [Date.now(), id]);
  }

  async recordActivity(id: string, activity: Activity): Promise<void> {
    await this.#write('activity', [JSON.stringify(activity), id, activity.at]);
  }

  sync(): Promise<void> {
    return this.#database.sync();
  }

  outage(): ApiError | undefined {
    // An unready replica gets no calls, so it has to find out for itself when writing works again.
    if (this.#outage !== undefined) this.#write('touch', []).catch(() => {});
    return this.#outage;
  }

  subscribe(listener: StoreListener): () => void {
    this.#listeners.add(listener);
    return () => this.#listeners.delete(listener);
  }

  /** The writes of one turn of the event loop share a commit, which costs more than they do. */
  async #write(statement: keyof typeof SQL, parameters: (string | number)[]): Promise<boolean> {
    const { writes, results } = (this.#batch ??= this.#startBatch());
    const position = writes.push(() => this.#statements[statement].run(parameters).changes > 0) - 1;
    return (await results)[position] === true;
  }

  #startBatch(): Batch {
    const writes: Batch['writes'] = [];
    return { writes, results: nextTurn().then(() => this.#commit(writes)) };
  }

  async #commit(writes: Batch['writes']): Promise<boolean[]> {
    this.#batch = undefined;
    try {
      const results = await this.#database.run(() => writes.map((write) => write()));
      this.#outage = undefined;
      await this.refresh();
      return results;
    } catch (error) {
      throw (this.#outage = asApiError(error));
    }
  }

  /** The write counts even if another replica has removed the record since. */
  #stored(written: Sandbox): Sandbox {
    return this.peek(written.id) ?? written;
  }

  /** The only writer of memory, so listeners hear of changes in the order that they were made. */
  #catchUp(): void {
    for (;;) {
      // Row by row: libsql frees the native cursor of `all` only at a garbage collection.
      const row = this.#statements.changes.get([this.#seen]) as Row | undefined;
      if (row === undefined) return;
      this.#seen = row.revision;
      const sandbox = decode(row);
      if (sandbox !== undefined) this.#sandboxes.set(row.id, sandbox);
      else if (!this.#sandboxes.delete(row.id)) continue;
      for (const listener of this.#listeners) listener(row.id, sandbox);
    }
  }
}

function encode(sandbox: Sandbox): string {
  return JSON.stringify({ ...sandbox, revision: undefined });
}

function decode({ record, revision }: Row): Sandbox | undefined {
  return record === null
    ? undefined
    : { ...(JSON.parse(record) as Sandbox), revision: `${revision}` };
}
