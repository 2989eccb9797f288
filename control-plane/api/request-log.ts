import type { IncomingMessage } from 'node:http';
import { Counter, Histogram } from 'prom-client';
import { openLog } from '../config/log-files.ts';
import type { ApiParts } from './parts.ts';

export type RequestKind = 'api' | 'proxy';

export interface RequestLog {
  /** Returns the function to call with the status, or with none if the client left before it. */
  begin(kind: RequestKind, request: IncomingMessage, requestId: string): (status?: number) => void;
  close(): Promise<void>;
}

/** Counts and times each request, and logs it: to the access file if there is one, else at debug level. */
export function openRequestLog({ config, log, registry }: ApiParts): RequestLog {
  const requests = new Counter({
    name: 'opensandbox_server_requests_total',
    help: 'Requests answered, by kind (api, proxy) and class of status.',
    labelNames: ['kind', 'status'],
    registers: [registry],
  });
  const durations = new Histogram({
    name: 'opensandbox_server_request_duration_seconds',
    help: 'Time from the head of a request to the end of its reply.',
    labelNames: ['kind'],
    buckets: [0.001, 0.005, 0.02, 0.1, 0.5, 2, 10, 30],
    registers: [registry],
  });
  const { file_enabled: toFile, file_path: serverPath, access_file_path: accessPath } = config.log;
  // Two streams that rotate one file would lose lines.
  const file =
    toFile && accessPath !== serverPath ? openLog(config.log, 'access_file_path') : undefined;
  const [target, level] = [file?.log ?? log, toFile ? 'info' : 'debug'] as const;

  return {
    begin(kind, { method, url = '', socket: { remoteAddress: peer } }, requestId) {
      const startedAt = performance.now();
      return (status) => {
        const ms = performance.now() - startedAt;
        requests.inc({
          kind,
          status: status === undefined ? 'none' : `${Math.floor(status / 100)}xx`,
        });
        durations.observe({ kind }, ms / 1000);
        if (!target.isLevelEnabled(level)) return;
        // Queries and links hold secrets.
        const path = url.replace(/\?.*/s, '').replace(/(\/proxy\/\d+)~[^/]*/, '$1');
        target[level]({ requestId, peer, method, path, status, ms: Math.round(ms) }, 'request');
      };
    },
    close: async () => file?.close(),
  };
}
