// What the process runtime cannot show, such as sidecars, pools and outages, on a scripted backend.
import { once } from 'node:events';
import { createServer, type RequestListener } from 'node:http';
import type { AddressInfo } from 'node:net';
import { text } from 'node:stream/consumers';
import { Registry } from 'prom-client';
import t from 'tap';
import { buildApi, type ApiParts } from '../../../control-plane/api/app.ts';
import { parseCreateRequest } from '../../../control-plane/api/create/request.ts';
import { parseConfig } from '../../../control-plane/config/load.ts';
import { newSandbox } from '../../../control-plane/lifecycle/new-sandbox.ts';
import type { Intent } from '../../../shared/intent.ts';
import { createLogger } from '../../../shared/logger.ts';
import type { Route } from '../../../shared/route.ts';
import { API_KEY } from '../../support/control-plane.ts';
import { eventually } from '../../support/eventually.ts';
import type { Scope } from '../../support/scope.ts';
import { openRequest, rawRequest, WITH_KEY } from './raw-request.ts';

/** The API over one sandbox, `s1`, all of whose ports lie behind `execd`. */
async function startApi(
  scope: Scope,
  { toml = '', execd = (() => {}) as RequestListener, backend = {}, parts = {} },
) {
  const inside = createServer(execd).listen(0, '127.0.0.1');
  scope.teardown(() => inside.close().closeAllConnections());
  await once(inside, 'listening');
  const published = { ports: {}, execdPort: (inside.address() as AddressInfo).port };
  const route: Route = { id: 's1', state: 'ready', address: '127.0.0.1', instance: '1', published };

  const { config } = parseConfig(
    `runtime.type = "kubernetes"\nserver.api_key = "${API_KEY}"\n${toml}`,
  );
  const request = parseCreateRequest({ extensions: { poolRef: 'p' } }, config);
  const sandbox = {
    ...newSandbox('s1', request, { kind: 'create', owner: '', until: 0 }, 0),
    egressToken: 'egress-token',
  };
  const api = await buildApi({
    config,
    log: createLogger('silent'),
    registry: new Registry(),
    problems: () => [],
    submitIntent: async () => {},
    sandboxes: { get: async () => sandbox, getStarted: async () => sandbox },
    routes: { peek: () => route, lookup: async () => [route], subscribe: () => () => {} },
    backend: { runtime: { dialect: 'KUBERNETES' }, ...backend },
    ...parts,
  } as unknown as ApiParts);
  scope.teardown(() => api.close());
  await api.listen({ host: '127.0.0.1', port: 0 });
  const { port } = api.server.address() as AddressInfo;
  const call = (method: string, path: string, json?: unknown) => {
    const body = JSON.stringify(json) ?? '';
    return rawRequest(port, path, {
      method,
      body,
      headers: { ...WITH_KEY, 'content-length': body.length },
    });
  };
  return { api, port, call };
}

t.test(
  'policy and vault calls go to the sidecar, with its token and without the key',
  async (t) => {
    const { call } = await startApi(t, {
      execd: async (request, response) => {
        const { method, url, headers } = request;
        const seen = [
          method,
          url,
          await text(request),
          headers['opensandbox-egress-auth'],
          headers['open-sandbox-api-key'],
        ];
        response.writeHead(method === 'POST' ? 201 : 200).end(JSON.stringify(seen));
      },
    });
    t.same((await call('DELETE', '/v1/sandboxes/s1/networkpolicy', ['a.test'])).body, [
      'DELETE',
      '/proxy/18080/policy',
      '["a.test"]',
      'egress-token',
      null,
    ]);
    t.equal((await call('POST', '/sandboxes/s1/credential-vault', {})).status, 201);
    t.equal(
      (await call('GET', '/sandboxes/s1/credential-vault/bindings/a%2F..')).body[1],
      '/proxy/18080/credential-vault/bindings/a%2F..',
    );
    t.equal((await call('GET', '/sandboxes/s1/credential-vault/bindings/%2E%2E')).status, 400);
  },
);

t.test("a sidecar's failures become codes, and its replies are bounded", async (t) => {
  const { call } = await startApi(t, {
    toml: 'limits.request_body_bytes = 1000',
    execd: async (request, response) => {
      const { status, size } = JSON.parse(await text(request));
      if (status === undefined) request.socket.destroy();
      else response.writeHead(status).end(size ? 'x'.repeat(size) : 'bad rule, egress-token');
    },
  });
  const put = (order: object) => call('PUT', '/v1/sandboxes/s1/networkpolicy', order);
  t.match(await put({ status: 409 }), {
    status: 409,
    body: { code: 'EGRESS::REFUSED', message: /bad rule, \*\*\*$/ },
  });
  t.match(await put({ status: 401 }), { status: 502, body: { code: 'BACKEND_RESPONSE_FAILED' } });
  t.match(await put({ status: 200, size: 1001 }), { status: 502, body: { message: /too large/ } });
  t.match(await put({}), { status: 502, body: { code: 'BACKEND_CONNECTION_FAILED' } });
});

t.test('pool calls are checked before the cluster hears of them', async (t) => {
  const created: unknown[] = [];
  const create = async (...args: unknown[]) => (created.push(args), { name: args[0] });
  const { call } = await startApi(t, { backend: { pools: { create } } });
  const capacitySpec = { bufferMin: 0, bufferMax: 1, poolMin: 0, poolMax: 2 };
  const pool = { name: 'warm', template: { spec: { own_key: null } }, capacitySpec };
  const post = (fields: object) => call('POST', '/v1/pools', { ...pool, ...fields });
  t.match((await post({ name: 'Warm' })).body.message, /^name must be/);
  t.match(
    (await post({ capacitySpec: { ...capacitySpec, poolMin: 3 } })).body.message,
    /^capacitySpec.poolMin/,
  );
  t.match(
    (await call('PUT', '/pools/warm', { capacity_spec: { buffer_max: 1 } })).body.message,
    /^capacitySpec.\w+ is required/,
  );
  t.match(await post({}), { status: 201, headers: { location: '/v1/pools/warm' } });
  t.strictSame(created, [['warm', pool.template, capacitySpec]]);
});

t.test('snapshots are listed by filter, and not deleted while they are made', async (t) => {
  const all = [
    { id: 'a', sandboxId: 's1', state: 'Ready', name: 'x', createdAt: 1, since: 1 },
    { id: 'b', sandboxId: 's2', state: 'Creating', createdAt: 2, since: 2 },
  ];
  const { call } = await startApi(t, {
    backend: { snapshots: { list: async () => all, get: async () => all[1] } },
  });
  const ids = async (query: string) =>
    (await call('GET', `/v1/snapshots?${query}`)).body.items
      .map(({ id }: { id: string }) => id)
      .join('');
  t.same(await Promise.all(['', 'sandboxId=s2', 'name=x', 'state=Ready&state=Failed'].map(ids)), [
    'ba',
    'b',
    'a',
    'a',
  ]);
  t.match(await call('DELETE', '/v1/snapshots/b'), {
    status: 409,
    body: { code: 'SNAPSHOT::INVALID_STATE' },
  });
  t.match(await call('POST', '/v1/sandboxes/s1/snapshots'), {
    status: 409,
    body: { code: 'SNAPSHOT::INVALID_SOURCE_STATE' },
  });
});

t.test(
  'an endpoint has the form of its mode, and the egress token only for the sidecar',
  async (t) => {
    const modeOf = async (address: string, mode: string) => {
      const toml = `server.eip = "203.0.113.7:80"\ningress = { mode = "gateway", gateway = { address = "${address}", route = { mode = "${mode}" } } }`;
      const { call } = await startApi(t, { toml });
      return Object.assign(
        async (rest: string) => (await call('GET', `/v1/sandboxes/s1/endpoints/${rest}`)).body,
        { call },
      );
    };
    const [wildcard, header] = [
      await modeOf('*.gw.test', 'wildcard'),
      await modeOf('gw.test:80', 'header'),
    ];
    t.strictSame(await wildcard('80'), { endpoint: 's1-80.gw.test' });
    t.equal(
      (await wildcard.call('POST', '/v1/sandboxes/s1/links', { port: 80 })).body.url,
      '//s1-80.gw.test/',
    );
    t.strictSame(await wildcard('80?use_server_proxy=true'), {
      endpoint: '203.0.113.7:80/sandboxes/s1/proxy/80',
    });
    t.match((await wildcard('80?expires=9999999999')).message, /needs ingress.secure_access/);
    t.strictSame(await header('18080'), {
      endpoint: 'gw.test:80',
      headers: { 'OpenSandbox-Ingress-To': 's1-18080', 'OPENSANDBOX-EGRESS-AUTH': 'egress-token' },
    });
  },
);

t.test(
  'an outage fails readiness but not health, and an unforeseen error stays in the log',
  async (t) => {
    const sandboxes = { get: () => Promise.reject(new Error('hunter2')) };
    const { call } = await startApi(t, {
      parts: { problems: () => ['the engine is away'], sandboxes },
    });
    t.match(await call('GET', '/readyz'), {
      status: 503,
      body: { code: 'GENERAL::NOT_READY', message: 'the engine is away' },
    });
    t.equal((await call('GET', '/health')).status, 200);
    t.match(await call('GET', '/sandboxes/s1'), {
      status: 500,
      body: { code: 'GENERAL::UNKNOWN_ERROR', message: /^(?!.*hunter2)/ },
    });
  },
);

t.test('without the console, proxied pages keep their origin', async (t) => {
  const { call } = await startApi(t, {
    toml: 'server.console_enabled = false',
    execd: (_request, response) => response.end(),
  });
  t.equal((await call('GET', '/console')).status, 404);
  t.match(await call('GET', '/sandboxes/s1/proxy/80'), {
    status: 200,
    headers: { 'content-security-policy': undefined },
  });
});

t.test('a sandbox that is silent past the limit gives 504', async (t) => {
  const { call } = await startApi(t, { toml: 'limits.response_timeout_seconds = 0.1' });
  t.match(await call('GET', '/sandboxes/s1/proxy/80'), {
    status: 504,
    body: { code: 'BACKEND_TIMEOUT' },
  });
});

t.test(
  'closing lets a stream finish, cuts one that will not, and reports the last activity',
  async (t) => {
    const finishers: (() => void)[] = [];
    const intents: Intent[] = [];
    const { api, port } = await startApi(t, {
      toml: 'server.timeout_graceful_shutdown = 2\nrenew_intent.enabled = true',
      execd: (_request, response) => (
        response.write('begun'),
        finishers.push(() => response.end(', done'))
      ),
      parts: { submitIntent: async (intent: Intent) => void intents.push(intent) },
    });
    const open = () => openRequest(port, '/sandboxes/s1/proxy/80', { headers: WITH_KEY });
    const [finishing, endless] = [await open(), await open()];
    const cut = t.rejects(text(endless), /aborted/);
    const closed = api.close();
    await eventually('the port to close', () => !api.server.listening);
    const lastUse = Date.now();
    finishers[0]!();
    t.equal(await text(finishing), 'begun, done');
    await Promise.all([cut, closed]);
    t.ok(intents.at(-1)!.observedAt >= lastUse);
  },
);
