import { once } from 'node:events';
import { PassThrough } from 'node:stream';
import t from 'tap';
import { feedRoutes } from '../../../control-plane/api/route-feed.ts';
import type { RouteSource } from '../../../control-plane/lifecycle/service.ts';
import type { Route } from '../../../shared/route.ts';
import { eventually } from '../../support/eventually.ts';

const route = (id: string, instance = '0'): Route => ({
  id,
  instance,
  state: 'ready',
  address: '127.0.0.1',
});

function tableOf(count: number) {
  const all = Array.from({ length: count }, (_, index) => route(`s${index}`));
  const listeners = new Set<Parameters<RouteSource['subscribe']>[0]>();
  const routes: RouteSource = {
    peek: () => undefined,
    lookup: async () => [],
    all: () => all,
    subscribe: (listener) => (listeners.add(listener), () => listeners.delete(listener)),
  };
  const change = (id: string, next?: Route) => listeners.forEach((listener) => listener(id, next));
  return { routes, listeners, change };
}

t.test('a slow reader is sent only the latest of each route, and misses none', async (t) => {
  const { routes, change } = tableOf(10_000);
  const reader = new PassThrough();
  t.teardown(() => reader.destroy());
  feedRoutes(routes, reader);
  for (let instance = 1; instance <= 50_000; instance++) change('s0', route('s0', `${instance}`));
  change('s9999');
  t.ok(reader.writableLength + reader.readableLength < 200_000, 'writing has stopped');

  let text = '';
  reader.on('data', (chunk) => (text += chunk));
  await eventually('the last change', () => text.includes('"50000"'));
  const messages = text
    .trim()
    .split('\n')
    .map((line) => JSON.parse(line))
    .filter(({ type }) => type !== 'ping');
  t.equal(messages.length, 10_002);
  t.same(messages.slice(-3), [
    { type: 'delete', id: 's9999' },
    { type: 'synced' },
    { type: 'put', route: route('s0', '50000') },
  ]);
});

t.test('a reader that takes nothing is cut off and forgotten', async (t) => {
  const { routes, listeners } = tableOf(10_000);
  const reader = new PassThrough();
  feedRoutes(routes, reader, 20);
  await once(reader, 'close');
  t.equal(listeners.size, 0);
});
