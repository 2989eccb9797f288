import { mkdtempSync, realpathSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';

/** Whatever cleans up afterwards, in reverse order: a tap test, or a benchmark's `withScope`. */
export interface Scope {
  teardown(cleanUp: () => unknown): void;
}

export async function withScope<T>(work: (scope: Scope) => Promise<T>): Promise<T> {
  const cleanUps: (() => unknown)[] = [];
  try {
    return await work({ teardown: (cleanUp) => cleanUps.unshift(cleanUp) });
  } finally {
    for (const cleanUp of cleanUps) await cleanUp();
  }
}

export function tempFolder(scope: Scope): string {
  const folder = realpathSync(mkdtempSync(join(tmpdir(), 'edge-')));
  scope.teardown(() => rmSync(folder, { recursive: true, force: true, maxRetries: 5 }));
  return folder;
}
