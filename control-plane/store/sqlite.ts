import { accessSync, constants, existsSync, statSync } from 'node:fs';
import { dirname } from 'node:path';
import Libsql from 'libsql';
import { messageOf, type Logger } from '../../shared/logger.ts';
import type { Finding } from '../runtimes/backend.ts';
import { Database, readableVersion } from './database.ts';
import type { History } from './history.ts';
import type { SandboxStore } from './sandbox-store.ts';
import { SqliteHistory } from './sqlite-history.ts';
import { SqliteSandboxStore } from './sqlite-sandboxes.ts';

export interface SqliteStores {
  readonly database: Database;
  readonly store: SandboxStore;
  readonly history: History;
  readonly close: () => Promise<void>;
}

/** How soon a replica hears of another's writes unasked. */
const FOLLOW_MS = 25;
const PRUNE_MS = 600_000;

export function openSqliteStores(path: string, log: Logger): SqliteStores {
  const database = new Database(path);
  const store = new SqliteSandboxStore(database);
  const history = new SqliteHistory(database, log);

  // Whatever stops these reaches every caller of the store too, and is reported there.
  const timers = [
    setInterval(() => void store.refresh().catch(() => {}), FOLLOW_MS),
    setInterval(() => void history.prune(Date.now()).catch(() => {}), PRUNE_MS),
  ];
  const close = async (): Promise<void> => {
    timers.forEach(clearInterval);
    await history.flush();
    database.connection.close();
  };
  return { database, store, history, close };
}

/** For `opensandbox-server check`. Makes no file, and migrates none. */
export function checkSqliteStore(path: string): Finding {
  const subject = 'store';
  try {
    let existing = path;
    while (!existsSync(existing)) existing = dirname(existing);
    accessSync(existing, constants.R_OK | constants.W_OK);
    if (existing === path) return { subject, ok: true, detail: `${path}, schema ${inspect(path)}` };
    if (!statSync(existing).isDirectory()) throw new Error(`${existing} is not a folder`);
    return { subject, ok: true, detail: `${path} will be created` };
  } catch (error) {
    const mend =
      'Set store.path to a SQLite file of this release, or a new one, that you can write.';
    return { subject, ok: false, detail: `${path}: ${messageOf(error)}`, mend };
  }
}

function inspect(path: string): number {
  const connection = new Libsql(path, { timeout: 3000 });
  try {
    return readableVersion(connection);
  } finally {
    connection.close();
  }
}
