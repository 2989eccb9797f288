import { once } from 'node:events';
import { createServer, type ServerResponse } from 'node:http';
import type { AddressInfo } from 'node:net';
import { text } from 'node:stream/consumers';
import type { Scope } from '../../support/scope.ts';

export type Call = 'create' | 'endpoint' | 'renew' | 'kill' | 'list' | 'ping';

/** `lose-reply` carries the request out, then drops the connection. */
export type Fault = { status: number; code?: string } | 'lose-reply' | undefined;

interface Stored {
  id: string;
  createdAt: string;
  expiresAt?: string;
  timeout: number;
  metadata: Record<string, string>;
  [field: string]: unknown;
}

const ROUTES: [Call, RegExp][] = [
  ['create', /^POST \/v1\/sandboxes$/],
  ['list', /^GET \/v1\/sandboxes\?/],
  ['endpoint', /^GET \/v1\/sandboxes\/([^/]+)\/endpoints\//],
  ['renew', /^POST \/v1\/sandboxes\/([^/]+)\/renew-expiration$/],
  ['kill', /^DELETE \/v1\/sandboxes\/([^/]+)$/],
  ['ping', /^GET \/execd\/([^/]+)\/ping$/],
];

function send(response: ServerResponse, status: number, body?: object) {
  response.writeHead(status, { 'content-type': 'application/json' });
  response.end(body && JSON.stringify(body));
}

/** Enough of the lifecycle API for the real SDK, with a hook before each call to stall or fail it. */
export async function startScriptedServer(scope: Scope) {
  const sandboxes = new Map<string, Stored>();
  const calls = { create: 0, endpoint: 0, renew: 0, kill: 0, list: 0, ping: 0 };
  const before: Partial<Record<Call, (id: string) => Fault | void | Promise<Fault | void>>> = {};
  let made = 0;

  function carryOut(call: Call, id: string, body: Stored): [number, object?] {
    if (call === 'create') {
      const sandbox = { ...body, id: `sb-${++made}`, createdAt: new Date().toISOString() };
      sandboxes.set(sandbox.id, sandbox);
      return [202, sandbox];
    }
    // The filter is ignored on purpose: the pool must not kill what it did not ask for.
    if (call === 'list') return [200, { items: [...sandboxes.values()] }];
    const sandbox = sandboxes.get(id);
    if (!sandbox) return [404, { code: 'DOCKER::SANDBOX_NOT_FOUND', message: `no ${id}` }];
    if (call === 'endpoint') return [200, { endpoint: `${domain}/execd/${id}` }];
    if (call === 'renew') sandbox.expiresAt = body.expiresAt;
    if (call === 'kill') sandboxes.delete(id);
    return call === 'kill' ? [204] : [200, sandbox];
  }

  const server = createServer(async (request, response) => {
    const line = `${request.method} ${request.url}`;
    const [call, pattern] = ROUTES.find(([, route]) => route.test(line)) ?? [];
    if (!call || !pattern) return send(response, 204);
    const id = pattern.exec(line)![1];
    const body = JSON.parse((await text(request).catch(() => '')) || '{}');
    calls[call]++;
    const fault = await before[call]?.(id);
    if (typeof fault === 'object') {
      const { status, code } = fault;
      return send(response, status, code ? { code, message: 'scripted' } : undefined);
    }
    const [status, reply] = carryOut(call, id, body);
    if (fault === 'lose-reply') response.destroy();
    else send(response, status, reply);
  }).listen(0, '127.0.0.1');
  server.keepAliveTimeout = 60_000;
  await once(server, 'listening');
  scope.teardown(() => server.close().closeAllConnections());
  const domain = `127.0.0.1:${(server.address() as AddressInfo).port}`;

  return {
    domain,
    sandboxes,
    calls,
    before,
    ids: () => [...sandboxes.keys()].sort(),
    connections: () => new Promise((resolve) => server.getConnections((_, n) => resolve(n))),
    /** Stalls calls of this kind until the returned function is called. */
    hold(call: Call, then?: Fault) {
      let release!: () => void;
      const released = new Promise<void>((resolve) => (release = resolve));
      before[call] = () => released.then(() => then);
      return () => {
        before[call] = undefined;
        release();
      };
    },
  };
}
