import { once } from 'node:events';
import { createServer, type IncomingMessage } from 'node:http';
import type { AddressInfo } from 'node:net';
import { textAnswer } from '../../shared/answers.ts';
import { messageOf } from '../../shared/logger.ts';
import type { Answer } from '../phases/verdict.ts';
import { registryOf } from './exposition.ts';
import type { Overview } from './overview.ts';

export interface Admin {
  port: number;
  close(): void;
}

const MAX_CONNECTIONS = 256;

/** Serves `/metrics` and `/readyz`. */
export async function startAdmin(
  address: { host: string | undefined; port: number },
  overview: Overview,
): Promise<Admin> {
  const server = createServer((request, response) => {
    void answer(request, overview).then(({ status, headers, body }) => {
      const length = `${Buffer.byteLength(body)}`;
      response.writeHead(status, [...headers, 'Content-Length', length]).end(body);
    });
  });
  server.maxConnections = MAX_CONNECTIONS;
  try {
    await once(server.listen(address), 'listening');
  } catch (cause) {
    throw new Error(`cannot open --admin-port: ${messageOf(cause)}`, { cause });
  }
  return {
    port: (server.address() as AddressInfo).port,
    close: () => server.close().closeAllConnections(),
  };
}

async function answer({ url = '' }: IncomingMessage, overview: Overview): Promise<Answer> {
  const [path] = url.split('?', 1);
  if (path === '/readyz') {
    const health = overview.health();
    const body = `${JSON.stringify(health)}\n`;
    return textAnswer(health.ready ? 200 : 503, body, [], 'application/json');
  }
  if (path === '/metrics') {
    const registry = registryOf(await overview.read());
    return textAnswer(200, await registry.metrics(), [], registry.contentType);
  }
  return textAnswer(404, 'This port serves /metrics and /readyz.\n');
}
