import { existsSync, mkdirSync, rmSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import Libsql from 'libsql';
import t from 'tap';
import { parseConfig } from '../../../../control-plane/config/load.ts';
import { checkBackend, openBackend } from '../../../../control-plane/runtimes/docker/index.ts';
import { createLogger } from '../../../../shared/logger.ts';
import {
  APP_ENTRYPOINT,
  APP_PAGE,
  IMAGES,
  importImage,
  requireDocker,
} from '../../../support/docker.ts';
import {
  APP,
  dockerToml,
  pageAt,
  partNames,
  startDockerServer,
} from '../../../support/docker/server.ts';
import { eventually } from '../../../support/eventually.ts';
import { freePort } from '../../../support/ports.ts';
import { tempFolder } from '../../../support/scope.ts';

const engine = await requireDocker();
const { docker } = engine;

const pythonTime = (seconds: number) =>
  new Date(Date.now() + seconds * 1000).toISOString().replace('Z', '000+00:00');
const reserved = (labels: object) =>
  Object.fromEntries(
    Object.entries(labels).map(([key, value]) => [`opensandbox.io/${key}`, value]),
  );

/** A container with the name and labels that OpenSandbox gives one. */
async function original(id: string, labels: object, options = {}, metadata = {}) {
  const container = await docker.createContainer({
    name: `sandbox-${id}`,
    Image: 'edge-test/labelled:1',
    Cmd: APP_ENTRYPOINT,
    Labels: { ...reserved({ id, ...labels }), ...metadata },
    ...options,
  });
  await container.start();
  return container;
}

await t.test("takes over OpenSandbox's containers, files and database", async (t) => {
  const folder = tempFolder(t);
  const files = join(folder, '.opensandbox/metadata');
  const save = (path: string, content: object) => {
    mkdirSync(dirname(join(files, path)), { recursive: true });
    writeFileSync(join(files, path), JSON.stringify(content));
  };
  await importImage(docker, 'edge-test/labelled:1', { 'www/index.html': APP_PAGE }, [
    'LABEL maintainer=somebody',
  ]);
  const [later, muchLater, port] = [pythonTime(600), pythonTime(7200), await freePort()];
  await docker.createVolume({
    Name: 'theirs',
    Labels: reserved({ 'volume-managed-by': 'server' }),
  });
  const [, , , paused] = await Promise.all([
    original(
      'live',
      { 'expires-at': later, 'http-port': `${port}`, 'volume-managed-by': '["theirs"]' },
      {
        name: 'renamed-by-hand',
        ExposedPorts: { '8080/tcp': {} },
        HostConfig: {
          PortBindings: { '8080/tcp': [{ HostPort: `${port}` }] },
          Binds: ['theirs:/v'],
        },
      },
      { team: 'a' },
    ),
    original('renewed', { 'expires-at': pythonTime(-600) }, {}, { dropped: 'x' }),
    original('overdue', { 'expires-at': pythonTime(-600) }),
    original('manual', { 'manual-cleanup': 'true' }),
    original('garbled', { 'expires-at': 'soon' }),
    docker.createContainer({
      Image: IMAGES.egress,
      Labels: reserved({ 'egress-sidecar-for': 'long-gone' }),
    }),
  ]);
  await paused.pause();
  save('_expiration/renewed.json', { expires_at: muchLater });
  save('renewed.json', { patched: 'yes' });

  await docker.getImage(IMAGES.app).tag({ repo: 'opensandbox-snapshots', tag: 'half-done' });
  const database = new Libsql(join(folder, 'store.db'));
  database.exec(`CREATE TABLE snapshots (id TEXT PRIMARY KEY, source_sandbox_id TEXT, name TEXT,
      description TEXT, restore_config TEXT, state TEXT, reason TEXT, message TEXT,
      last_transition_at TEXT, created_at TEXT, updated_at TEXT);
    INSERT INTO snapshots (id, source_sandbox_id, restore_config, state, created_at) VALUES
      ('half-done', 'live', '{"image": null}', 'Creating', '2026-06-01T10:00:02.123456+00:00'),
      ('not-done', 'live', '{"image": null}', 'Creating', '2026-06-01T10:00:01+00:00'),
      ('going', 'live', '{"image": "opensandbox-snapshots:going"}', 'Deleting', '2026-06-01T10:00:00+00:00')`);
  database.close();

  const server = await startDockerServer(t, engine, {
    folder,
    docker: 'adoption_grace_seconds = 300',
  });
  const expiry = async (id: string) => Date.parse((await server.get(id)).expiresAt);
  const live = await server.get('live');
  t.has(live, {
    image: { uri: 'edge-test/labelled:1' },
    entrypoint: APP_ENTRYPOINT,
    status: { state: 'Running' },
  });
  t.strictSame(live.metadata, { team: 'a' });
  t.equal(await expiry('live'), Date.parse(later));
  t.equal(await pageAt(await server.endpoint('live', 8080)), APP_PAGE);
  t.equal(await expiry('renewed'), Date.parse(muchLater));
  t.strictSame((await server.get('renewed')).metadata, { patched: 'yes' });
  t.equal(Math.round(((await expiry('overdue')) - Date.now()) / 60_000), 5);
  t.has(await server.get('manual'), { expiresAt: null, status: { state: 'Paused' } });
  t.has(await server.get('garbled'), { expiresAt: null, status: { state: 'Running' } });
  const warned = [...server.program.output().matchAll(/"level":"warn".*"sandbox":"(\w+)"/g)];
  t.same(warned.map(([, id]) => id).sort(), ['garbled', 'overdue']);
  t.equal((await server.call('POST', '/v1/sandboxes/manual/resume')).status, 202);
  t.equal(await server.page('manual'), APP_PAGE);

  const snapshots = await eventually('the snapshots to settle', async () => {
    const { items } = (await server.call('GET', '/v1/snapshots')).body;
    return items.length === 2 && items.map(({ id, status }) => `${id} ${status.state}`);
  });
  t.same(snapshots, ['half-done Ready', 'not-done Failed']);

  for (const id of ['live', 'renewed', 'overdue', 'manual', 'garbled'])
    await server.call('DELETE', `/v1/sandboxes/${id}`);
  t.same(await partNames(engine), []);
  t.notOk(
    existsSync(join(files, 'renewed.json')) || existsSync(join(files, '_expiration/renewed.json')),
  );
});

await t.test(
  'servers with different stores keep to their own, even after a store is lost',
  async (t) => {
    const toml =
      '[ingress]\nmode = "gateway"\ngateway.address = "gateway.test"\ngateway.route.mode = "header"';
    const [one, other] = await Promise.all(
      [1, 2].map(() => startDockerServer(t, engine, { toml })),
    );
    const ids = async (server: typeof one) =>
      (await server.call('GET', '/v1/sandboxes')).body.items.map(({ id }) => id);
    const mine = await one.create({
      ...APP,
      timeout: 600,
      secureAccess: true,
      networkPolicy: { defaultAction: 'deny', egress: [] },
      metadata: { team: 'a', empty: '' },
      lifecycle: { activeTTLSeconds: 3600, renewOnActivity: false },
    });
    const theirs = await other.create(APP);
    const view = async () => {
      const { nextTransition, ...sandbox } = await one.get(mine.id);
      return [sandbox, (await one.call('GET', `/v1/sandboxes/${mine.id}/endpoints/18080`)).body];
    };
    const before = await view();
    await original('contested', { 'manual-cleanup': 'true' });
    const holders = async () =>
      (await Promise.all([one, other].map(ids))).flat().filter((id) => id === 'contested');
    await eventually('an adoption', async () => (await holders()).length > 0);
    const parts = await partNames(engine);

    await one.program.stop('SIGKILL');
    for (const suffix of ['', '-wal', '-shm'])
      rmSync(join(one.folder, `store.db${suffix}`), { force: true });
    await Promise.all([one.restart(), other.restart()]);
    const made = async (server: typeof one) =>
      (await ids(server)).filter((id) => id !== 'contested');
    t.same([await made(one), await made(other)], [[mine.id], [theirs.id]]);
    t.same(await holders(), ['contested'], 'only one of them adopts a container of the original');
    t.same(await view(), before, 'its tokens and its policy are as they were');
    t.same(await partNames(engine), parts);
  },
);

await t.test('the check, and the start, name what the engine lacks', async (t) => {
  const toml = `[store]\npath = "${tempFolder(t)}/store.db"`;
  const good = parseConfig(dockerToml({ toml })).config;
  t.same(
    (await checkBackend(good)).map(({ subject, ok }) => ok && subject),
    ['store', 'Docker engine', 'network', 'runtime.execd_image', 'egress.image'],
  );

  const secure = `${toml}\n[secure_runtime]\ntype = "gvisor"\ndocker_runtime = "absent"`;
  const bad = parseConfig(dockerToml({ network: 'absent', toml: secure })).config;
  t.match(
    (await checkBackend(bad)).filter(({ ok }) => !ok),
    [
      { subject: 'network', detail: /docker network create absent/ },
      { subject: 'secure runtime', mend: /daemon\.json/ },
    ],
  );
  await t.rejects(openBackend(bad, createLogger('silent')), {
    message: /no runtime "absent".*runc/,
  });
});
