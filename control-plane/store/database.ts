import { closeSync, existsSync, mkdirSync, openSync } from 'node:fs';
import { open } from 'node:fs/promises';
import { dirname } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import Libsql from 'libsql';
import { messageOf } from '../../shared/logger.ts';
import { lifecycleError } from '../errors.ts';

/**
 * Entry `n` takes a file from schema version `n` to `n + 1`. Append only. Version 0 is a new file,
 * or OpenSandbox's own, whose tables are left as they are.
 */
const MIGRATIONS: readonly string[] = [
  `CREATE TABLE sandboxes (
     id TEXT PRIMARY KEY,
     revision INTEGER NOT NULL UNIQUE,
     record TEXT,
     removed_at INTEGER
   );
   CREATE TABLE sandbox_history (
     sequence INTEGER PRIMARY KEY,
     sandbox_id TEXT NOT NULL,
     event TEXT NOT NULL
   );
   CREATE INDEX sandbox_history_by_sandbox ON sandbox_history (sandbox_id, sequence);`,
];

const SCHEMA_VERSION = MIGRATIONS.length;

/** How long a write waits for another process's lock. */
const LOCK_WAIT_MS = 3000;

/** One SQLite file in WAL mode, which replicas on a host share. */
export class Database {
  readonly connection: Libsql.Database;
  readonly #path: string;
  #syncing: Promise<void> = Promise.resolve();
  #nextSync: Promise<void> | undefined;

  constructor(path: string) {
    this.#path = path;
    try {
      mkdirSync(dirname(path), { recursive: true, mode: 0o700 });
      // Records hold tokens. SQLite gives its side files the mode of this one.
      if (!existsSync(path)) closeSync(openSync(path, 'a', 0o600));
      this.connection = new Libsql(path);
      prepareFile(this.connection);
    } catch (cause) {
      throw new Error(`cannot open the store at ${path} (store.path): ${messageOf(cause)}`, {
        cause,
      });
    }
  }

  /**
   * Runs statements in one transaction, which takes the write lock first. libsql does not reset a
   * statement that met a lock, and until it is reset, nothing on the connection commits.
   */
  run<T>(work: () => T): Promise<T> {
    const { connection } = this;
    return this.read(() => {
      connection.exec('BEGIN IMMEDIATE');
      try {
        const result = work();
        connection.exec('COMMIT');
        return result;
      } finally {
        if (connection.inTransaction) connection.exec('ROLLBACK');
      }
    });
  }

  /** Runs statements that only read. Waits for a lock without blocking the event loop. */
  async read<T>(work: () => T): Promise<T> {
    const deadline = performance.now() + LOCK_WAIT_MS;
    for (let pauseMs = 1; ; pauseMs = Math.min(pauseMs * 2, 50)) {
      try {
        if (!this.connection.open) throw new Error('it is closed');
        return work();
      } catch (error) {
        if (!isLocked(error) || performance.now() > deadline) throw this.#unavailable(error);
      }
      await sleep(pauseMs);
    }
  }

  /**
   * A commit survives the process at once, and a power cut once the log is on disk. SQLite would
   * sync it on the event loop; here callers share one sync on the thread pool.
   */
  sync(): Promise<void> {
    this.#nextSync ??= this.#syncing.then(() => {
      const current = this.#syncLog();
      this.#nextSync = undefined;
      this.#syncing = current.catch(() => {});
      return current;
    });
    return this.#nextSync;
  }

  async #syncLog(): Promise<void> {
    try {
      // Closing a file drops the process's locks on it, but SQLite holds none on the log.
      const log = await open(`${this.#path}-wal`, 'r');
      await log.datasync().finally(() => log.close());
    } catch (error) {
      throw this.#unavailable(error);
    }
  }

  #unavailable(error: unknown): Error {
    const message = `The store cannot be used: ${messageOf(error)}.`;
    return lifecycleError('STORE::UNAVAILABLE', message, { 'retry-after': '1' });
  }
}

function prepareFile(connection: Libsql.Database): void {
  connection.exec(`PRAGMA busy_timeout = ${LOCK_WAIT_MS}; PRAGMA synchronous = NORMAL`);
  // Two replicas that switch a new file to WAL together get "locked" without any wait.
  for (let attempt = 1; ; attempt++) {
    try {
      connection.exec('PRAGMA journal_mode = WAL');
      break;
    } catch (error) {
      if (!isLocked(error) || attempt === 20) throw error;
      Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 25);
    }
  }
  if (readableVersion(connection) < SCHEMA_VERSION) {
    connection.transaction(() => migrate(connection)).immediate();
  }
  connection.exec('PRAGMA busy_timeout = 0');
}

/** The file's schema version. Throws if it is one that this release does not know. */
export function readableVersion(connection: Libsql.Database): number {
  const row = connection.prepare('PRAGMA user_version').get() as { user_version: number };
  if (row.user_version <= SCHEMA_VERSION) return row.user_version;
  throw new Error(
    `a newer release wrote it (schema ${row.user_version}; this one reads up to ${SCHEMA_VERSION})`,
  );
}

function migrate(connection: Libsql.Database): void {
  for (const migration of MIGRATIONS.slice(readableVersion(connection))) connection.exec(migration);
  connection.exec(`PRAGMA user_version = ${SCHEMA_VERSION}`);
}

function isLocked(error: unknown): boolean {
  return /database is locked/.test(messageOf(error));
}
