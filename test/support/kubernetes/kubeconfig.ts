import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { stringify } from 'yaml';
import { tempFolder, type Scope } from '../scope.ts';

export const NAMESPACE = 'sandboxes';

/** Writes a kubeconfig with one cluster and one user, and returns its path. */
export function writeKubeconfig(scope: Scope, cluster: object, user: object = {}): string {
  const path = join(tempFolder(scope), 'kubeconfig');
  const context = { cluster: 'test', user: 'test', namespace: NAMESPACE };
  writeFileSync(
    path,
    stringify({
      apiVersion: 'v1',
      kind: 'Config',
      'current-context': 'test',
      clusters: [{ name: 'test', cluster }],
      users: [{ name: 'test', user }],
      contexts: [{ name: 'test', context }],
    }),
  );
  return path;
}
