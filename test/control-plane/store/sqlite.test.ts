import { statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setImmediate as nextTurn } from 'node:timers/promises';
import Libsql from 'libsql';
import t from 'tap';
import { HISTORY_TTL_MS, MAX_HISTORY_EVENTS } from '../../../control-plane/store/history.ts';
import { checkSqliteStore, openSqliteStores } from '../../../control-plane/store/sqlite.ts';
import { createLogger } from '../../../shared/logger.ts';
import { eventually } from '../../support/eventually.ts';
import { tempFolder } from '../../support/scope.ts';

const log = createLogger('silent');

function open(t, path = join(tempFolder(t), 'new', 'store.db')) {
  const stores = openSqliteStores(path, log);
  t.teardown(stores.close);
  return { ...stores, path };
}

/** Every field that schema 1 stores. Later releases must go on reading this. */
const RECORD = {
  id: 'a',
  image: 'python:3.11',
  snapshotId: 's',
  platform: { os: 'linux', arch: 'amd64' },
  entrypoint: ['sleep', '1'],
  metadata: { team: 'é\u0000"' },
  extensions: { 'opensandbox.extensions.x': 'y' },
  secureAccessToken: 't',
  egressToken: 'e',
  requestDigest: 'd',
  createdAt: 1_800_000_000_000,
  expiresAt: 1_800_000_060_000,
  extendMs: 300_000,
  renewedAt: 1_800_000_001_000,
  idlePolicy: {
    activeTTLSeconds: 10,
    activeExpirationPolicy: 'Retain',
    retainedExpirationPolicy: 'Delete',
    renewOnActivity: true,
    wakeOnAccess: true,
  },
  activeSince: 1_800_000_000_000,
  activity: { at: 1_800_000_001_000, source: 'gateway' },
  hold: { by: 'idle', since: 1_800_000_020_000, resume: 'started' },
  operation: { kind: 'start', owner: 'host:1:ab', until: 1_800_000_035_000 },
  observed: { state: 'Paused', reason: 'PROCESS_STOPPED', since: 1_800_000_020_000 },
} as const;
const sandbox = { ...RECORD, revision: '' };

t.test('opens a schema 1 file whole', async (t) => {
  const path = join(tempFolder(t), 'store.db');
  const file = new Libsql(path);
  file.exec(`
    CREATE TABLE sandboxes (id TEXT PRIMARY KEY, revision INTEGER NOT NULL UNIQUE, record TEXT, removed_at INTEGER);
    CREATE TABLE sandbox_history (sequence INTEGER PRIMARY KEY, sandbox_id TEXT NOT NULL, event TEXT NOT NULL);
    INSERT INTO sandboxes VALUES ('gone', 3, NULL, 5);
    INSERT INTO sandbox_history VALUES (1, 'gone', '{"at":5,"type":"deleted","cause":"api"}');
    PRAGMA user_version = 1`);
  file.prepare("INSERT INTO sandboxes VALUES ('a', 7, ?, NULL)").run([JSON.stringify(RECORD)]);
  file.close();
  const { store, history } = open(t, path);
  t.strictSame([...store.all()], [{ ...RECORD, revision: '7' }]);
  t.strictSame(await history.read('gone'), [{ at: 5, type: 'deleted', cause: 'api' }]);
});

t.test('refuses a newer schema and a file that is no database, naming the cause', async (t) => {
  const folder = tempFolder(t);
  new Libsql(join(folder, 'newer.db')).exec('PRAGMA user_version = 99');
  writeFileSync(
    join(folder, 'text.db'),
    'not a database, but long enough to be taken for one'.repeat(9),
  );
  for (const [name, cause] of [
    ['newer.db', /newer release/],
    ['text.db', /not a database/],
  ] as const) {
    t.throws(() => openSqliteStores(join(folder, name), log), cause);
    t.match(checkSqliteStore(join(folder, name)), { ok: false, detail: cause });
  }
  t.match(checkSqliteStore(join(folder, 'text.db', 'x.db')), { ok: false, detail: /not a folder/ });
  t.match(checkSqliteStore(join(folder, 'a', 'x.db')), { ok: true });
});

t.test('writes are conditional, and replicas hear of one another unasked', async (t) => {
  const first = open(t);
  const second = open(t, first.path);
  const heard: unknown[] = [];
  second.store.subscribe((_id, changed) => heard.push(changed?.expiresAt));
  t.equal(statSync(first.path).mode & 0o777, 0o600);

  const stored = (await first.store.insert(sandbox))!;
  t.equal(await second.store.insert(sandbox), undefined);
  await first.store.recordActivity('a', { at: RECORD.activity.at + 1, source: 'proxy' });
  t.equal(await second.store.replace(stored, { ...stored, expiresAt: 1 }), undefined);
  const current = first.store.peek('a')!;
  t.strictSame(current.metadata, RECORD.metadata);
  t.ok(await first.store.replace(current, { ...current, expiresAt: 2 }));
  await eventually('the change', () => heard.at(-1) === 2);
  await first.store.remove('a');
  await eventually('the removal', () => heard.at(-1) === undefined);
  t.ok(await second.store.insert(sandbox), 'the id is free again');
});

t.test('a locked file gives 503 and unreadiness, and then works again', async (t) => {
  const { store, history, path } = open(t);
  const other = new Libsql(path);
  other.exec('BEGIN IMMEDIATE');
  await t.rejects(store.insert(sandbox), { status: 503, code: 'STORE::UNAVAILABLE' });
  t.match(store.outage!(), { message: /locked/ });
  history.append('b', { at: 1, type: 'created' });
  other.exec('COMMIT');
  await eventually('readiness', () => store.outage!() === undefined);
  t.equal((await history.read('b')).length, 1);
  await store.insert({ ...sandbox, id: 'b' });
  t.same(
    [...open(t, path).store.all()].map(({ id }) => id),
    ['b'],
  );
});

t.test(
  'a history is bounded, keeps its first event, and outlives its sandbox for a day',
  async (t) => {
    const { store, history } = open(t);
    await store.insert(sandbox);
    history.append('a', { at: 0, type: 'created' });
    for (let at = 1; at <= 500; at++) history.append('a', { at, type: 'renewed' });
    const events = await history.read('a');
    t.same(
      [events.length, events[0].type, events.at(-1)!.at],
      [MAX_HISTORY_EVENTS, 'created', 500],
    );

    await store.remove('a');
    await store.insert({ ...sandbox, id: 'b' });
    await history.prune(Date.now() + HISTORY_TTL_MS - 60_000);
    t.equal((await history.read('a')).length, MAX_HISTORY_EVENTS);
    await history.prune(Date.now() + HISTORY_TTL_MS + 1);
    t.same(await history.read('a'), []);
  },
);

t.test('what a caller caused is in the history that another replica reads next', async (t) => {
  const first = open(t);
  const second = open(t, first.path);
  first.history.append('a', { at: 1, type: 'renewed', cause: 'api' });
  await nextTurn();
  t.equal((await second.history.read('a')).length, 1);
});
