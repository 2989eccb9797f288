import type { ServerResponse } from 'node:http';
import { createLogger } from '../../../shared/logger.ts';
import type { Scope } from '../scope.ts';
import type { Cluster } from './cluster.ts';

/** Takes this caller's watches from the real server. They stay silent unless the test writes. */
export function holdWatches(scope: Scope, cluster: Cluster, caller: string) {
  const watches: ServerResponse[] = [];
  const release = cluster.mount((call, _request, response) => {
    if (call.caller !== caller || call.verb !== 'watch') return false;
    response.writeHead(200, { 'content-type': 'application/json' }).flushHeaders();
    watches.push(response);
    return true;
  });
  scope.teardown(release);
  return { watches, release };
}

export function recordingLogger() {
  const lines: { level: string; msg: string }[] = [];
  const log = createLogger('info', { write: (line) => lines.push(JSON.parse(line)) });
  return { log, lines };
}
