import { SandboxManager, Sandbox, type ConnectionConfigOptions } from '@alibaba-group/opensandbox';
import t from 'tap';
import { API_KEY, renewalToml, startServer } from '../../support/control-plane.ts';
import { eventually } from '../../support/eventually.ts';
import { loadLifecycleSpec } from '../../support/lifecycle-spec.ts';

const server = await startServer(t, { toml: renewalToml(undefined, 60) });
const { call } = server;
const BODY = {
  image: { uri: 'app', auth: { username: 'u', password: 'hunter2' } },
  entrypoint: ['sleep', '600'],
  resourceLimits: {},
};
const inAnHour = () => new Date(Date.now() + 3_600_000).toISOString();

t.test('a create answers Running, says where the sandbox is, and shows no secret', async (t) => {
  const extensions = { 'opensandbox.extensions.team': 'a', private: 'hunter2' };
  const created = await call('POST', '/v1/sandboxes', {
    ...BODY,
    timeout: 600,
    extensions,
    env: { TOKEN: 'hunter2' },
  });
  t.match(created, { status: 202, body: { status: { state: 'Running' }, image: undefined } });
  const read = await call('GET', `${created.headers.location}`);
  t.strictSame(read.body, { ...created.body, image: { uri: 'app' } });
  t.strictSame(read.body.extensions, { 'opensandbox.extensions.team': 'a' });
  t.equal(Date.parse(read.body.expiresAt) - Date.parse(read.body.createdAt), 600_000);
  t.notMatch(JSON.stringify(read.body), /hunter2/);
});

t.test('a sandbox without a timeout has a null expiry, and cannot be renewed', async (t) => {
  const { id, expiresAt } = await server.create({ timeout: null, metadata: { kept: 'yes' } });
  t.equal(expiresAt, null);
  t.equal((await call('GET', '/v1/sandboxes?metadata=kept%3Dyes')).body.items[0].expiresAt, null);
  const renewed = await call('POST', `/v1/sandboxes/${id}/renew-expiration`, {
    expiresAt: inAnHour(),
  });
  t.match(renewed, { status: 409, body: { code: 'DOCKER::INVALID_EXPIRATION' } });
});

t.test('a renew reads any zone, and no zone as UTC', async (t) => {
  const { id } = await server.create({ timeout: 600 });
  const renew = async (body: object) =>
    (await call('POST', `/sandboxes/${id}/renew-expiration`, body)).body;
  t.same(await renew({ expiresAt: '2100-01-01T02:00:00+02:00' }), {
    expiresAt: '2100-01-01T00:00:00.000Z',
  });
  t.same(await renew({ expires_at: '2099-01-01T00:00:00.123456' }), {
    expiresAt: '2099-01-01T00:00:00.123Z',
  });
  for (const expiresAt of [
    '2100-02-30T00:00:00Z',
    'tomorrow',
    4102444800,
    '9999-12-31T23:59:59-10:00',
    null,
  ]) {
    t.match(await renew({ expiresAt }), {
      code: 'SANDBOX::INVALID_PARAMETER',
      message: /^expiresAt/,
    });
  }
});

t.test('respond-async answers Pending, and an endpoint look-up waits for the start', async (t) => {
  const created = await call('POST', '/v1/sandboxes', BODY, { prefer: 'wait=5, Respond-Async' });
  t.match(created, {
    status: 202,
    headers: { 'preference-applied': 'respond-async' },
    body: { status: { state: 'Pending' } },
  });
  t.same((await call('GET', `/v1/sandboxes/${created.body.id}/endpoints/8000`)).body, {
    endpoint: '127.0.0.1:8000',
  });
  t.equal(await server.state(created.body.id), 'Running');
});

t.test('a retry with the same Idempotency-Key gets the first sandbox', async (t) => {
  const create = (key: string, body: object = BODY) =>
    call('POST', '/v1/sandboxes', body, { 'idempotency-key': key });
  const [first, second] = await Promise.all([create('k1'), create('k1')]);
  t.match([first, second], [{ status: 202 }, { status: 202, body: { id: first.body.id } }]);
  t.equal((await create('k1', { ...BODY, timeout: 60 })).status, 409);
  t.match((await create('k'.repeat(256))).body.message, /^idempotency-key must be/);
});

t.test('lists are filtered, then paged, newest first', async (t) => {
  const ids: string[] = [];
  for (const tier of ['a', 'b', 'a'])
    ids.unshift((await server.create({ metadata: { 'x.io/group': 'paged', tier } })).id);
  await call('POST', `/v1/sandboxes/${ids[0]}/pause`);
  const list = async (query: string, more = '') =>
    (
      await call(
        'GET',
        `/sandboxes?metadata=${encodeURIComponent(`x.io%2Fgroup=paged${more}`)}&${query}`,
      )
    ).body;
  const idsOf = async (query: string, more?: string) =>
    (await list(query, more)).items.map(({ id }: { id: string }) => id);

  t.same(await idsOf(''), ids);
  t.same(await idsOf('', '&tier=a'), [ids[0], ids[2]]);
  t.same(await idsOf('state=paused'), [ids[0]]);
  t.same(await idsOf('state=PAUSED&state=Running&page=2&page_size=2'), [ids[2]]);
  t.same((await list('pageSize=2')).pagination, {
    page: 1,
    pageSize: 2,
    totalItems: 3,
    totalPages: 2,
    hasNextPage: true,
  });
  t.same((await list('state=Failed')).pagination, {
    page: 1,
    pageSize: 20,
    totalItems: 0,
    totalPages: 0,
    hasNextPage: false,
  });
  for (const query of ['page=0', 'page=1.5', 'page=', 'pageSize=201', 'pageSize=x']) {
    t.match(await list(query), { code: 'SANDBOX::INVALID_PARAMETER', message: /^page/ }, query);
  }
  t.equal((await list('pageSize=0')).message, 'pageSize must be a whole number from 1 to 200.');
  t.match(await list('', '&tier'), { code: 'INVALID_METADATA_FORMAT' });
});

t.test('a metadata patch sets and deletes keys, all or nothing', async (t) => {
  const { id } = await server.create({ metadata: { a: '1', b: '2' } });
  const patch = async (body: unknown) =>
    (await call('PATCH', `/v1/sandboxes/${id}/metadata`, body)).body;
  const expected = { b: '2', constructor: '' };
  t.strictSame((await patch({ a: null, constructor: '', 'not a label': null })).metadata, expected);
  t.equal((await patch({ c: '3', 'opensandbox.io/id': null })).code, 'INVALID_METADATA_LABEL');
  t.equal((await patch({ c: '3', d: '-' })).code, 'SANDBOX::INVALID_METADATA_LABEL');
  t.equal((await patch({ c: 3 })).code, 'SANDBOX::INVALID_PARAMETER');
  t.strictSame((await server.get(id)).metadata, expected);
});

t.test(
  'reads show the policy and what comes next, and the history outlives the sandbox',
  async (t) => {
    const lifecycle = {
      activeTTLSeconds: 600,
      retainedTTLSeconds: 900,
      renewalPolicy: { extendSeconds: 90 },
    };
    const { id } = await server.create({ lifecycle, timeout: 3600 });
    t.match(await server.get(id), {
      lifecycle: { ...lifecycle, wakeOnAccess: true },
      nextTransition: { action: 'suspend', at: /Z$/ },
    });
    await server.program.waitFor(
      /"extendSeconds":90,"cooldownSeconds":60,"msg":"the cooldown is too long/,
    );
    await call('DELETE', `/v1/sandboxes/${id}`);
    t.match(await server.history(id), [
      { type: 'created', at: /Z$/ },
      { type: 'deleted', cause: 'api' },
    ]);
    t.equal((await call('GET', '/v1/sandboxes/none/history')).status, 404);
  },
);

t.test('diagnostics are text, or a descriptor when a scope is given', async (t) => {
  const { id } = await server.create({ entrypoint: ['sh', '-c', 'echo one; echo two; sleep 600'] });
  const read = (what: string) => call('GET', `/v1/sandboxes/${id}/diagnostics/${what}`);
  await eventually('the output', async () => (await read('logs')).body.includes('two'));
  t.match(await read('logs?tail=1&since=10m'), {
    headers: { deprecation: 'true', 'content-type': /^text\/plain/ },
    body: /^(?![^]*one)/,
  });
  t.match((await read('logs?scope=container')).body, {
    sandboxId: id,
    kind: 'logs',
    delivery: 'inline',
    content: /one[^]*two/,
    truncated: false,
  });
  t.match((await read('events?scope=lifecycle')).body, { kind: 'events', content: /Z created/ });
  t.match((await read('summary')).body, /INSPECT[^]*EVENTS[^]*LOGS[^]*two/);
  t.match((await read('inspect')).body, id);
  t.match((await read('events?scope=All')).body, { scope: 'all', content: /Z created/ });
  t.match(await read('logs?scope=kernel'), {
    status: 400,
    body: { code: 'DIAGNOSTICS_SCOPE_UNSUPPORTED' },
  });
  t.match((await read('logs?since=lately')).body.message, /^since must be/);
  t.match((await read('events?limit=501')).body.message, /^limit must be/);
});

t.test('no expiry is null, but absent for the Python SDK, which fails on null', async (t) => {
  const expiries = async (agent: string) => {
    const headers = { 'user-agent': agent };
    const metadata = { reader: agent.replace('/', '-') };
    const { body: created } = await call('POST', '/v1/sandboxes', { ...BODY, metadata }, headers);
    const path = `/v1/sandboxes/${created.id}`;
    const list = `/v1/sandboxes?metadata=reader%3D${metadata.reader}`;
    const views = [
      created,
      (await call('GET', path, undefined, headers)).body,
      (await call('PATCH', `${path}/metadata`, {}, headers)).body,
      (await call('GET', list, undefined, headers)).body.items[0],
    ];
    await call('DELETE', path);
    return views.map(({ id, expiresAt }) => (id === created.id ? expiresAt : 'another reply'));
  };
  t.strictSame(await expiries('OpenSandbox-JS-SDK/0.1.11'), Array(4).fill(null));
  t.strictSame(await expiries('OpenSandbox-Python-SDK/1.2.1'), Array(4).fill(undefined));
});

t.test('what the runtime lacks is refused', async (t) => {
  const { id } = await server.create();
  const code = async (...args: Parameters<typeof call>) => (await call(...args)).body.code;
  t.equal(await code('POST', `/v1/sandboxes/${id}/snapshots`), 'SNAPSHOT::UNSUPPORTED_RUNTIME');
  t.equal(
    await code('POST', '/v1/sandboxes', { snapshotId: 'none', resourceLimits: {} }),
    'SNAPSHOT::NOT_FOUND',
  );
  t.equal(await code('GET', '/v1/pools'), 'KUBERNETES::POOL_NOT_SUPPORTED');
  t.equal(await code('GET', `/v1/sandboxes/${id}/networkpolicy`), 'EGRESS::NO_SIDECAR');
  t.equal(
    await code('GET', `/v1/sandboxes/${id}/endpoints/80?expires=9999999999`),
    'SANDBOX::API_NOT_SUPPORTED',
  );
  for (const port of ['0', '65536', 'http']) {
    t.equal(await code('GET', `/v1/sandboxes/${id}/endpoints/${port}`), 'DOCKER::INVALID_PORT');
  }
});

t.test('the published SDK runs a sandbox through its life', async (t) => {
  const connectionConfig: ConnectionConfigOptions = {
    domain: `127.0.0.1:${server.port}`,
    apiKey: API_KEY,
    useServerProxy: true,
  };
  const sandbox = await Sandbox.create({
    connectionConfig,
    image: 'app',
    metadata: { by: 'sdk' },
    timeoutSeconds: null,
    skipHealthCheck: true,
  });
  const manager = SandboxManager.create({ connectionConfig });
  t.teardown(() => Promise.all([sandbox.close(), manager.close()]));
  t.equal(await sandbox.getEndpointUrl(8000), `${server.url}/sandboxes/${sandbox.id}/proxy/8000`);
  await sandbox.pause();
  const { items } = await manager.listSandboxInfos({ states: ['Paused'], metadata: { by: 'sdk' } });
  t.match(items, [{ id: sandbox.id, expiresAt: null, createdAt: Date }]);
  await manager.resumeSandbox(sandbox.id);
  await t.rejects(sandbox.renew(600), {
    statusCode: 409,
    error: { code: 'DOCKER::INVALID_EXPIRATION' },
    requestId: /./,
  });
  await sandbox.kill();
  await t.rejects(sandbox.getInfo(), { statusCode: 404 });
});

t.test('the OpenAPI document has each versioned route bare too', async (t) => {
  const { paths } = (await call('GET', '/openapi.json')).body;
  const versioned = Object.keys(paths).filter((path) => path.startsWith('/v1/'));
  t.same(
    versioned.filter((path) => !paths[path.slice(3)]),
    ['/v1/sandboxes/{sandboxId}/proxy/{port}/{path}', '/v1/routes', '/v1/routes/lookup'],
  );
  t.match(
    paths['/v1/sandboxes'].post.requestBody.content['application/json'].schema.properties.timeout,
    { type: 'integer' },
  );
  t.equal(paths['/v1/sandboxes/{sandboxId}/snapshots'].post.requestBody.required, false);
});

const spec = loadLifecycleSpec();
t.test(
  "each operation of OpenSandbox's specification is served, and its reply fits",
  { skip: !spec && 'OPENSANDBOX_CONTRACT_DIR is not set' },
  async (t) => {
    const one = '/sandboxes/{sandboxId}';
    const steps: [operation: string, status: number, body?: object][] = [
      ['POST /sandboxes', 400, {}],
      ['POST /sandboxes', 202, { ...BODY, timeout: 600, metadata: { a: 'b' } }],
      ['GET /sandboxes', 200],
      [`GET ${one}`, 200],
      [`PATCH ${one}/metadata`, 200, { a: null }],
      [`POST ${one}/renew-expiration`, 200, { expiresAt: inAnHour() }],
      [`GET ${one}/endpoints/{port}`, 200],
      [`POST ${one}/snapshots`, 409],
      ['GET /snapshots', 200],
      ['GET /snapshots/{snapshotId}', 404],
      ['DELETE /snapshots/{snapshotId}', 404],
      [`POST ${one}/pause`, 202],
      [`POST ${one}/pause`, 409],
      [`POST ${one}/resume`, 202],
      [`DELETE ${one}`, 204],
      [`GET ${one}`, 404],
    ];
    t.same(new Set(steps.map(([operation]) => operation)), new Set(spec!.operations));
    for (const prefix of ['/v1', '']) {
      let id = '';
      for (const [operation, status, body] of steps) {
        const [method, path] = operation
          .replace('{sandboxId}', id)
          .replace(/{\w+}/, '80')
          .split(' ');
        const reply = await call(method!, prefix + path, body);
        id = reply.body.id ?? id;
        t.same(
          [reply.status, reply.body.code === 'GENERAL::NOT_FOUND'],
          [status, false],
          operation,
        );
        t.same(spec!.breaches(operation, { status, body: reply.body || undefined }), []);
      }
    }
    t.match(
      spec!.breaches(`GET ${one}`, { status: 200, body: {} }),
      [/required/],
      'the check can fail',
    );
  },
);
