// The control plane is scripted here, for its faults. test/gateway/command.test.ts has the real one.
import type { ServerResponse } from 'node:http';
import { Readable } from 'node:stream';
import fc from 'fast-check';
import t from 'tap';
import { FeedError, readFeed } from '../../../gateway/providers/feed-reader.ts';
import { ServerProvider } from '../../../gateway/providers/server.ts';
import { RouteTable } from '../../../gateway/routes/table.ts';
import type { Route } from '../../../shared/route.ts';
import { eventually } from '../../support/eventually.ts';
import type { Scope } from '../../support/scope.ts';
import { ready, recordingLog, startApp, stopped } from '../harness.ts';

const put = (route: Route) => ({ type: 'put', route });
const SYNCED = { type: 'synced' };
const lines = (messages: unknown[]) => messages.map((one) => `${JSON.stringify(one)}\n`).join('');

async function setUp(scope: Scope, { token = 'key', silenceMs = 60_000 } = {}) {
  const calls = new Map<string, ServerResponse[]>([
    ['/v1/routes', []],
    ['/v1/routes/lookup', []],
  ]);
  const { port } = await startApp(scope, 0, (req, res) => {
    if (req.headers['open-sandbox-api-key'] === 'key') calls.get(req.url!)!.push(res);
    else res.writeHead(401).end();
  });
  const url = `http://127.0.0.1:${port}/v1/`;
  const provider = new ServerProvider({ url, token, silenceMs, log: recordingLog().log });
  scope.teardown(() => provider.close());
  const table = new RouteTable();
  return {
    provider,
    table,
    started: provider.start(table),
    next: (path: string) => eventually(path, () => calls.get(path)!.shift()),
    ids: () =>
      table
        .routes()
        .map(({ id }) => id)
        .join(),
  };
}

t.test('a broken feed leaves the last table until a whole new snapshot is in', async (t) => {
  const { provider, started, next, ids } = await setUp(t);
  (await next('/v1/routes')).writeHead(503).end();
  const feed = await next('/v1/routes');
  feed.write(lines([put(ready('a')), put(ready('b')), SYNCED]));
  await started;
  feed.write(lines([{ type: 'delete', id: 'a' }, { type: 'novel' }, put(ready('c'))]));
  await eventually('the changes', () => ids() === 'b,c');
  t.equal(provider.staleness(), 0);

  feed.destroy();
  (await next('/v1/routes')).end(lines([put(ready('half'))]));
  (await next('/v1/routes')).write('<html>\n');
  const last = await next('/v1/routes');
  t.equal(ids(), 'b,c');
  t.ok(provider.staleness() > 0);
  last.write(lines([put(ready('c')), SYNCED]));
  await eventually('the snapshot', () => ids() === 'c');
  t.equal(provider.staleness(), 0);
});

t.test('a feed that falls silent is replaced', async (t) => {
  const { next, ids } = await setUp(t, { silenceMs: 1000 });
  (await next('/v1/routes')).write(lines([put(ready('a')), SYNCED]));
  (await next('/v1/routes')).write(lines([put(ready('b')), SYNCED]));
  await t.resolves(eventually('the new feed', () => ids() === 'b'));
});

t.test('a wrong token ends the start, and names the flag', async (t) => {
  await t.rejects((await setUp(t, { token: 'wrong' })).started, /401: --server-token/);
});

t.test('a look-up fills the table, but never undoes what the feed said meanwhile', async (t) => {
  const { provider, table, started, next, ids } = await setUp(t);
  const feed = await next('/v1/routes');
  feed.write(lines([put(stopped('deleted', 'starting')), SYNCED]));
  await started;
  const caughtUp = provider.catchUp(['deleted', 'new']);
  const lookUp = await next('/v1/routes/lookup');
  feed.write(lines([{ type: 'delete', id: 'deleted' }]));
  await eventually('the deletion', () => table.size === 0);
  lookUp.end(JSON.stringify({ routes: [ready('deleted'), ready('new')] }));
  const second = await next('/v1/routes/lookup');
  t.equal(ids(), 'new');
  second.end('{"routes":[]}');
  await caughtUp;
  t.equal(ids(), 'new');
});

async function readAll(chunks: string[]) {
  const messages = [];
  for await (const batch of readFeed(Readable.from(chunks))) messages.push(...batch);
  return messages;
}

t.test('the feed reads the same wherever it is split', async (t) => {
  const property = fc.asyncProperty(fc.array(fc.string()), fc.nat(), async (ids, cut) => {
    const text = lines(ids.map((id) => put(ready(id))));
    const at = cut % (text.length + 1);
    return lines(await readAll([text.slice(0, at), text.slice(at)])) === text;
  });
  await t.resolves(fc.assert(property, { seed: 11 }));
});

t.test('any feed gives messages or a feed error', async (t) => {
  const field = fc.constantFrom('id', 'state', 'secureAccessToken', 'published', 'deniedPorts');
  const damaged = fc
    .tuple(field, fc.jsonValue())
    .map(([key, value]) => put(ready('a', { [key]: value })));
  const text = fc.oneof(
    fc.string(),
    fc.json(),
    damaged.map((message) => JSON.stringify(message)),
  );
  const property = fc.asyncProperty(text, (line) =>
    readAll([`${line}\n`]).then(
      (messages) =>
        messages.every((one) => one.type !== 'put' || /^(ready|starting)$/.test(one.route.state)),
      (error) => error instanceof FeedError,
    ),
  );
  await t.resolves(fc.assert(property, { seed: 11, numRuns: 500 }));
});
