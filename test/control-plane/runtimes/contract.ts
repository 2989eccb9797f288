import type { Test } from 'tap';
import { renewalToml, startServer, type TestServer } from '../../support/control-plane.ts';
import { eventually } from '../../support/eventually.ts';

/** What the contract needs to know of one runtime. */
export interface RuntimeUnderTest {
  /** Selects and configures the runtime. Must leave `[renew_intent]` out. */
  toml: string;
  env?: Record<string, string>;
  /** Create fields for a sandbox that answers `GET /` with 200 on `port`. */
  webApp(): Promise<{ fields: object; port: number }>;
  /** Create fields for a sandbox that starts and then exits with code 1. */
  exiting: object;
  /** Create fields for a sandbox that passes validation and cannot start. */
  unstartable: object;
  /** Whether the runtime still has anything of the sandbox, asked behind the server's back. */
  hasRemains(id: string): boolean | Promise<boolean>;
}

const inSeconds = (seconds: number) => new Date(Date.now() + seconds * 1000).toISOString();

/** What every runtime does, seen through the real server. */
export async function runtimeContract(t: Test, runtime: RuntimeUnderTest): Promise<void> {
  const server: TestServer = await startServer(t, {
    toml: runtime.toml + renewalToml(undefined),
    env: runtime.env,
  });
  const path = (id: string, rest = '') => `/v1/sandboxes/${id}${rest}`;
  const reaches = (id: string, state: string) =>
    eventually(`${id} to be ${state}`, async () => (await server.state(id)) === state, 45_000);
  const isCleared = async (id: string) => {
    await reaches(id, 'gone');
    return eventually(`the remains of ${id} to go`, async () => !(await runtime.hasRemains(id)));
  };
  const createWebApp = async (t: Test, extra = {}) => {
    const { fields, port } = await runtime.webApp();
    const created = await server.create({ ...fields, ...extra });
    t.teardown(() => server.call('DELETE', path(created.id)));
    const fetchPage = async () =>
      (await server.call('GET', path(created.id, `/proxy/${port}/`))).status;
    const serves = () => eventually('the app to answer', async () => (await fetchPage()) === 200);
    return { ...created, fields, port, fetchPage, serves };
  };

  await t.test('creates, shows, routes to and deletes a sandbox', async (t) => {
    const app = await createWebApp(t, { timeout: 600, metadata: { team: 'a' } });
    t.equal(app.status.state, 'Running');
    t.equal(Date.parse(app.expiresAt) - Date.parse(app.createdAt) > 598_000, true);
    t.has(await server.get(app.id), { metadata: { team: 'a' }, entrypoint: app.fields.entrypoint });
    const { body: list } = await server.call('GET', '/v1/sandboxes?metadata=team%3Da');
    t.same(
      list.items.map((item) => item.id),
      [app.id],
    );
    const { body: found } = await server.call('GET', path(app.id, `/endpoints/${app.port}`));
    t.match(found.endpoint, /^[^/]+:\d+/);
    await app.serves();
    t.ok(await runtime.hasRemains(app.id), 'the runtime has it');
    const { body: context } = await server.call('GET', path(app.id, '/diagnostics/context'));
    const backendType = /^type = "(\w+)"/m.exec(runtime.toml)?.[1] ?? 'process';
    t.has(context, { sandboxId: app.id, state: 'Running', backendType });
    t.match(Object.values(context.backendIdentifiers).join(), app.id, 'and names its parts');

    t.equal((await server.call('DELETE', path(app.id))).status, 204);
    t.equal(await server.state(app.id), 'gone');
    t.ok(await isCleared(app.id));
    t.match(await server.call('DELETE', path(app.id)), {
      status: 404,
      body: { code: /::SANDBOX_NOT_FOUND$/ },
    });
  });

  await t.test('pauses and resumes, refusing either twice, and renews while paused', async (t) => {
    const app = await createWebApp(t, { timeout: 600 });
    await app.serves();
    t.equal((await server.call('POST', path(app.id, '/resume'))).status, 409);
    t.equal((await server.call('POST', path(app.id, '/pause'))).status, 202);
    await reaches(app.id, 'Paused');
    t.equal((await server.call('POST', path(app.id, '/pause'))).status, 409);
    t.ok((await app.fetchPage()) >= 400, 'traffic does not wake it');
    const renewal = { expiresAt: inSeconds(900) };
    t.equal((await server.call('POST', path(app.id, '/renew-expiration'), renewal)).status, 200);
    t.equal(await server.state(app.id), 'Paused');

    t.equal((await server.call('POST', path(app.id, '/resume'))).status, 202);
    await reaches(app.id, 'Running');
    await app.serves();
  });

  await t.test('keeps deadlines, metadata and manual cleanup through kill -9', async (t) => {
    const renewed = await createWebApp(t, { timeout: 600, metadata: { keep: '1', drop: '2' } });
    const manual = await createWebApp(t, { timeout: null });
    const shortened = await createWebApp(t, { timeout: 600 });
    const renew = (id: string, seconds: number) =>
      server.call('POST', path(id, '/renew-expiration'), { expiresAt: inSeconds(seconds) });
    const { body: promised } = await renew(renewed.id, 40 * 86_400);
    await server.call('PATCH', path(renewed.id, '/metadata'), { drop: null, add: '3' });
    t.equal(manual.expiresAt, null);
    t.equal((await renew(manual.id, 60)).status, 409);
    t.equal((await renew(shortened.id, 3)).status, 200);

    await server.restart();
    t.ok(await isCleared(shortened.id), 'a deadline set before the restart is acted on');
    const found = await server.get(renewed.id);
    t.equal(found.status.state, 'Running');
    t.ok(Math.abs(Date.parse(found.expiresAt) - Date.parse(promised.expiresAt)) < 1000);
    t.strictSame(found.metadata, { keep: '1', add: '3' });
    t.has(await server.get(manual.id), { expiresAt: null, status: { state: 'Running' } });
    await renewed.serves();
  });

  await t.test('renews on access, and never for a sandbox that did not opt in', async (t) => {
    const extensions = { 'access.renew.extend.seconds': '3000' };
    const optedIn = await createWebApp(t, { timeout: 600, extensions });
    const other = await createWebApp(t, { timeout: 600 });
    await other.serves();
    await optedIn.serves();
    const lifeMs = async (id: string) => Date.parse((await server.get(id)).expiresAt) - Date.now();
    t.ok(await eventually('a renewal', async () => (await lifeMs(optedIn.id)) > 2_900_000));
    t.ok((await lifeMs(other.id)) <= 601_000);
  });

  await t.test('reports an entrypoint that fails', async (t) => {
    const body = { image: { uri: 'unused' }, resourceLimits: {}, ...runtime.exiting };
    const { body: created } = await server.call('POST', '/v1/sandboxes', body, {
      prefer: 'respond-async',
    });
    await reaches(created.id, 'Failed');
    const { body: list } = await server.call('GET', '/v1/sandboxes?state=Failed');
    t.same(
      list.items.map((item) => item.id),
      [created.id],
    );
    t.equal((await server.call('DELETE', path(created.id))).status, 204);
    t.ok(await isCleared(created.id));
  });

  await t.test(
    'answers a create that cannot succeed with its cause, and keeps nothing',
    async (t) => {
      const body = { image: { uri: 'unused' }, resourceLimits: {}, ...runtime.unstartable };
      const reply = await server.call('POST', '/v1/sandboxes', body);
      t.ok(reply.status >= 400);
      t.match(reply.body, { code: /^(DOCKER|KUBERNETES|SANDBOX)::/, message: /\w/ });
      t.same((await server.call('GET', '/v1/sandboxes')).body.items, []);
    },
  );

  await t.test('provisions in the background, and endpoint look-ups wait for it', async (t) => {
    const { fields, port } = await runtime.webApp();
    const body = { image: { uri: 'unused' }, resourceLimits: {}, ...fields };
    const headers = { prefer: 'respond-async', 'idempotency-key': 'once' };
    const create = () => server.call('POST', '/v1/sandboxes', body, headers);
    const [first, second] = await Promise.all([create(), create()]);
    t.same([first.status, second.status, second.body.id], [202, 202, first.body.id]);
    t.equal((await server.call('GET', path(first.body.id, `/endpoints/${port}`))).status, 200);
    t.equal(await server.state(first.body.id), 'Running');
    t.equal((await server.call('DELETE', path(first.body.id))).status, 204);
    t.ok(await isCleared(first.body.id));
  });

  await t.test('suspends when idle, wakes on traffic, and deletes when abandoned', async (t) => {
    const app = await createWebApp(t, {
      lifecycle: { activeTTLSeconds: 3, retainedTTLSeconds: 4 },
    });
    await app.serves();
    await reaches(app.id, 'Paused');
    t.equal((await server.get(app.id)).status.reason, 'IDLE_SUSPENDED');
    t.equal(await app.fetchPage(), 200, 'the request is held until the app answers');
    t.ok(await isCleared(app.id));
    const steps = await eventually('the history', async () => {
      const types = (await server.history(app.id)).map((event) => event.type);
      return types.includes('deleted') && types.filter((type) => type !== 'renewal-skipped');
    });
    t.same(steps, ['created', 'suspended', 'woken', 'suspended', 'deleted']);
  });
}
