import { parseJsonObject } from '../../../../shared/json.ts';
import { parseTimestamp } from '../../../../shared/timestamp.ts';
import type { Database } from '../../../store/database.ts';
import type { Snapshot } from '../../backend.ts';
import { isoTime } from '../labels.ts';

/** OpenSandbox's own layout, so that either server opens the other's file. */
const SCHEMA = `
  CREATE TABLE IF NOT EXISTS snapshots (
    id TEXT PRIMARY KEY, source_sandbox_id TEXT NOT NULL, name TEXT, description TEXT,
    restore_config TEXT NOT NULL, state TEXT NOT NULL, reason TEXT, message TEXT,
    last_transition_at TEXT, created_at TEXT NOT NULL, updated_at TEXT NOT NULL
  );
  CREATE INDEX IF NOT EXISTS idx_snapshots_source_sandbox_id ON snapshots (source_sandbox_id)`;

interface Row {
  id: string;
  source_sandbox_id: string;
  name: string | null;
  restore_config: string;
  state: Snapshot['state'];
  reason: string | null;
  message: string | null;
  last_transition_at: string | null;
  created_at: string;
}

export type SnapshotStatus = Pick<Snapshot, 'state' | 'reason' | 'message' | 'image'>;

export class SnapshotTable {
  readonly #database: Database;

  private constructor(database: Database) {
    this.#database = database;
  }

  static async open(database: Database): Promise<SnapshotTable> {
    await database.run(() => database.connection.exec(SCHEMA));
    return new SnapshotTable(database);
  }

  async get(id: string): Promise<Snapshot | undefined> {
    return (await this.#select('WHERE id = ?', [id]))[0];
  }

  list(): Promise<Snapshot[]> {
    return this.#select('ORDER BY created_at DESC, id DESC', []);
  }

  async hasCreating(sandboxId: string): Promise<boolean> {
    return (
      (await this.#select("WHERE source_sandbox_id = ? AND state = 'Creating'", [sandboxId]))
        .length > 0
    );
  }

  async insert(snapshot: Snapshot): Promise<void> {
    const { id, sandboxId, name, createdAt } = snapshot;
    await this.#write(
      `INSERT INTO snapshots (restore_config, state, reason, message, last_transition_at, updated_at,
         id, source_sandbox_id, name, created_at) VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)`,
      [...statusColumns(snapshot, createdAt), id, sandboxId, name ?? null, isoTime(createdAt)],
    );
  }

  /** Resolves to `false` if the snapshot is no longer in one of the states `from`. */
  update(id: string, from: readonly Snapshot['state'][], status: SnapshotStatus): Promise<boolean> {
    return this.#write(
      `UPDATE snapshots SET restore_config = ?, state = ?, reason = ?, message = ?,
         last_transition_at = ?, updated_at = ?
       WHERE id = ? AND state IN (SELECT value FROM json_each(?))`,
      [...statusColumns(status, Date.now()), id, JSON.stringify(from)],
    );
  }

  async delete(id: string): Promise<void> {
    await this.#write('DELETE FROM snapshots WHERE id = ?', [id]);
  }

  async #select(clause: string, values: string[]): Promise<Snapshot[]> {
    const { connection } = this.#database;
    const rows = await this.#database.read(() =>
      connection.prepare(`SELECT * FROM snapshots ${clause}`).all(values),
    );
    return (rows as Row[]).map(snapshotOf);
  }

  async #write(statement: string, values: (string | null)[]): Promise<boolean> {
    const { connection } = this.#database;
    const { changes } = await this.#database.run(() => connection.prepare(statement).run(values));
    await this.#database.sync();
    return changes > 0;
  }
}

function statusColumns(
  { image, state, reason, message }: SnapshotStatus,
  at: number,
): (string | null)[] {
  const restoreConfig = JSON.stringify({ image: image ?? null });
  return [restoreConfig, state, reason ?? null, message ?? null, isoTime(at), isoTime(at)];
}

function snapshotOf(row: Row): Snapshot {
  const createdAt = parseTimestamp(row.created_at) ?? 0;
  const image = parseJsonObject(row.restore_config)?.image;
  return {
    id: row.id,
    sandboxId: row.source_sandbox_id,
    name: row.name ?? undefined,
    state: row.state,
    reason: row.reason ?? undefined,
    message: row.message ?? undefined,
    since: parseTimestamp(row.last_transition_at ?? '') ?? createdAt,
    createdAt,
    image: typeof image === 'string' ? image : undefined,
  };
}
