import { once } from 'node:events';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { buffer } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';
import { request } from 'undici';
import type { Scope } from '../../support/scope.ts';

export const RELAY_FAULTS = ['lose-request', 'lose-reply', 'refuse', 'time-out', 'delay'] as const;
export type RelayFault = (typeof RELAY_FAULTS)[number];

/** Stands in front of a server, and does to each request what `choose` says. */
export async function startFaultyRelay(
  scope: Scope,
  origin: string,
  choose: (method: string, path: string) => RelayFault | undefined,
): Promise<number> {
  const relay = createServer(async (incoming, response) => {
    const { method = 'GET', url = '/', headers } = incoming;
    try {
      const body = await buffer(incoming);
      const fault = choose(method, url);
      if (fault === 'lose-request') return response.destroy();
      if (fault === 'refuse') return response.writeHead(503).end();
      // As a load balancer does: it gives up, while the server has yet to carry the request out.
      if (fault === 'time-out') response.writeHead(504).end('gateway timeout');
      if (fault === 'time-out' || fault === 'delay') await sleep(150);
      const reply = await request(origin + url, { method, headers, body });
      const replyBody = Buffer.from(await reply.body.arrayBuffer());
      if (fault === 'lose-reply') response.destroy();
      else if (fault !== 'time-out')
        response.writeHead(reply.statusCode, reply.headers).end(replyBody);
    } catch {
      response.destroy();
    }
  }).listen(0, '127.0.0.1');
  await once(relay, 'listening');
  scope.teardown(() => relay.close().closeAllConnections());
  return (relay.address() as AddressInfo).port;
}
