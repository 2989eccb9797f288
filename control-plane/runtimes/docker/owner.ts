import { createHash } from 'node:crypto';
import { hostname } from 'node:os';
import { resolve } from 'node:path';
import type { Database } from '../../store/database.ts';
import { LABEL, type Labels } from './labels.ts';

/**
 * The name under which the servers of one store mark what they make, since others may share the
 * engine. It is derived from the store's place, so a store that replaces a lost one gets the same
 * name; and it is kept in the store, so one that moves keeps its name.
 */
export async function readOwner(database: Database, storePath: string): Promise<string> {
  const place = createHash('sha256').update(`${hostname()}\n${resolve(storePath)}`);
  const derived = place.digest('hex').slice(0, 16);
  const { connection } = database;
  return database.run(() => {
    connection.exec('CREATE TABLE IF NOT EXISTS docker_owner (id INTEGER PRIMARY KEY, name TEXT)');
    connection.prepare('INSERT OR IGNORE INTO docker_owner VALUES (1, ?)').run(derived);
    return (connection.prepare('SELECT name FROM docker_owner').get() as { name: string }).name;
  });
}

/** What OpenSandbox made has no owner, and so is not another's. */
export function belongsToAnother(labels: Labels | null | undefined, owner: string): boolean {
  return (labels?.[LABEL.owner] || owner) !== owner;
}
