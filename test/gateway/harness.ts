import { once } from 'node:events';
import { createServer, request, type IncomingHttpHeaders, type RequestListener } from 'node:http';
import type { AddressInfo } from 'node:net';
import { text } from 'node:stream/consumers';
import fc from 'fast-check';
import { WebSocket, WebSocketServer } from 'ws';
import { parseFlags } from '../../gateway/flags/parse.ts';
import { startGateway } from '../../gateway/gateway.ts';
import type { Provider, RouteSink } from '../../gateway/providers/provider.ts';
import type { Intent } from '../../shared/intent.ts';
import { createLogger } from '../../shared/logger.ts';
import type { Route } from '../../shared/route.ts';
import { readMetric } from '../support/gateway.ts';
import type { Scope } from '../support/scope.ts';

export const BROWSER = { accept: 'text/html,application/xhtml+xml,*/*;q=0.8' };

export const holds =
  <T>(property: fc.IProperty<T>, numRuns = 1000) =>
  () =>
    fc.assert(property, { seed: 11, numRuns });

export function ready(id: string, fields: Partial<Route> = {}): Route {
  return { id, state: 'ready', address: '127.0.0.1', instance: `${id}-1`, ...fields };
}

export function stopped(id: string, state: Route['state'], fields: Partial<Route> = {}): Route {
  return { id, state, address: '', instance: '', ...fields };
}

export function recordingLog() {
  const lines: string[] = [];
  return { lines, log: createLogger('info', { write: (line) => void lines.push(line) }) };
}

/** A gateway in this process, whose routes the test sets and whose intents it reads. */
export async function embeddedGateway(
  scope: Scope,
  routes: Route[],
  args: string[] = [],
  catchUp?: (ids: readonly string[], sink: RouteSink) => Promise<void>,
) {
  let table!: RouteSink;
  const provider: Provider = {
    start: async (sink) => (table = sink).replace(routes),
    catchUp: catchUp && ((ids) => catchUp(ids, table)),
    staleness: () => 0,
    close: async () => {},
  };
  const intents: Intent[] = [];
  const queue = {
    connected: true,
    async push(batch: readonly Intent[]) {
      if (!queue.connected) throw new Error('the queue is away');
      intents.push(...batch);
    },
    close: async () => {},
  };
  const { log, lines } = recordingLog();
  const defaults = [
    '-host=127.0.0.1',
    '-port=0',
    '-admin-port=0',
    '-workers=1',
    '-drain-timeout=0',
  ];
  const options = parseFlags([...defaults, ...args], {});
  const gateway = await startGateway(options, { log, provider, intents: queue });
  scope.teardown(() => gateway.close());
  const metric = (sample: string) => readMetric(gateway.adminPort!, sample);
  const wakes = () => intents.filter(({ wake }) => wake);
  return { ...gateway, table, queue, intents, wakes, lines, metric };
}

/** Answers with the path and body that it got, never ends `/stream`, and echoes WebSockets. */
export async function startApp(scope: Scope, port = 0, listener?: RequestListener) {
  const seen: string[] = [];
  const echo: RequestListener = async (req, res) => {
    seen.push(req.url!);
    if (req.url === '/stream') res.flushHeaders();
    else res.end(req.url + (await text(req)));
  };
  const server = createServer(listener ?? echo);
  new WebSocketServer({ server }).on('connection', (socket) => {
    socket.on('message', (message) => socket.send(message)).on('error', () => {});
  });
  await once(server.listen(port, '127.0.0.1'), 'listening');
  scope.teardown(() => server.close().closeAllConnections());
  return { server, seen, port: (server.address() as AddressInfo).port };
}

export interface Call {
  /** The routing header. */
  to?: string;
  path?: string;
  method?: string;
  headers?: Record<string, string>;
  body?: string;
  signal?: AbortSignal;
}

export interface Reply {
  status: number;
  headers: IncomingHttpHeaders;
  body: string;
}

function send({ port }: { port: number }, { to, headers, body, ...rest }: Call) {
  const all = { ...(to !== undefined && { 'OpenSandbox-Ingress-To': to }), ...headers };
  return request({ host: '127.0.0.1', port, agent: false, headers: all, ...rest }).end(body);
}

/** One request on a connection of its own, with the path exactly as given. */
export async function call(gateway: { port: number }, options: Call): Promise<Reply> {
  const [response] = await once(send(gateway, options), 'response');
  return { status: response.statusCode, headers: response.headers, body: await text(response) };
}

/** Opens the app's endless response, and returns the function that closes it. */
export async function openStream(scope: Scope, gateway: { port: number }, to: string) {
  const outgoing = send(gateway, { to, path: '/stream' });
  const [response] = await once(outgoing, 'response');
  response.on('error', () => {});
  outgoing.on('error', () => {});
  scope.teardown(() => outgoing.destroy());
  return () => void outgoing.destroy();
}

export async function openSocket(scope: Scope, { port }: { port: number }, to: string) {
  const socket = new WebSocket(`ws://127.0.0.1:${port}`, {
    headers: { 'OpenSandbox-Ingress-To': to },
  });
  scope.teardown(() => socket.terminate());
  await once(socket, 'open');
  return socket.on('error', () => {});
}

export function times<T>(count: number, work: (index: number) => Promise<T>): Promise<T[]> {
  return Promise.all(Array.from({ length: count }, (_, index) => work(index)));
}

export function statusesOf(replies: Reply[]): number[] {
  return [...new Set(replies.map(({ status }) => status))].sort();
}
