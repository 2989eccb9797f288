import { once } from 'node:events';
import { request } from 'node:http';
import { createConnection } from 'node:net';
import { json } from 'node:stream/consumers';
import t from 'tap';
import { WebSocket } from 'ws';
import { parseSigningKeys, verifyRoute } from '../../../shared/signature.ts';
import { API_KEY, renewalToml, startServer } from '../../support/control-plane.ts';
import { eventually } from '../../support/eventually.ts';
import { freePort } from '../../support/ports.ts';
import { webApp } from '../../support/process-sandboxes.ts';
import { startEchoApp, ZIPPED } from './echo-app.ts';
import { openRequest, rawRequest, WITH_KEY, type RawOptions } from './raw-request.ts';

const server = await startServer(t, {
  toml: `
    limits.open_requests_per_sandbox = 4
    limits.wake_timeout_seconds = 4
    limits.request_body_bytes = 4096
    [ingress]
    mode = "gateway"
    gateway = { address = "gateway.test", route.mode = "uri" }
    secure_access = { active_key = "a", keys = [{ key_id = "a", key = "c2VjcmV0" }] }
    ${renewalToml(undefined)}`,
});

const app = await startEchoApp(t);
const { id: plainId } = await server.create();
const routeOf = (id = plainId, port = app.port) => `/v1/sandboxes/${id}/proxy/${port}`;
const send = (path: string, options: RawOptions = {}) =>
  rawRequest(server.port, path, { ...options, headers: { ...WITH_KEY, ...options.headers } });

async function connect(path: string, headers: Record<string, string> = WITH_KEY) {
  const socket = new WebSocket(`ws://127.0.0.1:${server.port}${path}`, { headers });
  await once(socket, 'open');
  return socket;
}

t.test('any method, path and body reach the app as they were sent', async (t) => {
  for (const path of ['/a%2Fb//../c?x=%2B&y', '/%zz', '/health']) {
    t.equal((await send(routeOf() + path)).body.url, path);
  }
  t.equal((await send(`${routeOf().slice(3)}?q=1`)).body.url, '/?q=1');
  for (const method of ['OPTIONS', 'PROPFIND', 'DELETE'])
    t.equal((await send(routeOf(), { method })).body.method, method);
  t.equal((await send(routeOf(), { method: 'HEAD' })).status, 200);
  const upload = {
    method: 'PUT',
    headers: { 'content-type': 'application/json' },
    body: Buffer.alloc(3_000_000),
  };
  t.equal((await send(routeOf(), upload)).body.length, 3_000_000);
});

t.test('a body is asked for only after the request is admitted', async (t) => {
  const upload = (headers: object) => {
    const options = {
      port: server.port,
      host: '127.0.0.1',
      path: routeOf(),
      method: 'PUT',
      agent: false,
    };
    const sending = request({
      ...options,
      headers: { expect: '100-continue', 'content-length': 4, ...headers },
    });
    return sending.on('continue', () => sending.end('body')).on('error', () => {});
  };
  t.match(await json((await once(upload(WITH_KEY), 'response'))[0]), { length: 4 });
  const refused = upload({});
  t.equal((await once(refused, 'response'))[0].statusCode, 401);
  t.notOk(refused.writableEnded);
  refused.destroy();
});

t.test('the app is told where a request came from, and is given no credentials', async (t) => {
  const headers = {
    host: 'api.test',
    cookie: 'a=1',
    authorization: 'Basic x',
    connection: 'X-Hop',
    'x-hop': '1',
    'x-own': '1',
  };
  const { connection, ...seen } = (await send(routeOf(), { headers })).body.headers;
  t.strictSame(seen, {
    host: `127.0.0.1:${app.port}`,
    'x-own': '1',
    'x-forwarded-for': '127.0.0.1',
    'x-forwarded-host': 'api.test',
    'x-forwarded-proto': 'http',
  });
});

t.test('cookies stay apart, encoded bytes stay encoded, and hop headers go', async (t) => {
  const { headers, bytes } = await send(`${routeOf()}/headers`);
  t.same(headers['set-cookie'], ['a=1; Expires=Wed, 21 Oct 2099 07:28:00 GMT', 'b=2']);
  t.same([headers['content-encoding'], headers['x-hop'], bytes], ['gzip', undefined, ZIPPED]);
});

t.test('only a root-relative Location gains the route, as the client spelt it', async (t) => {
  const location = async (route: string, to: string) =>
    (await send(`${route}/redirect`, { headers: { to } })).headers.location;
  for (const route of [routeOf(), routeOf().slice(3)])
    t.equal(await location(route, '/login?n=%2F'), `${route}/login?n=%2F`);
  for (const to of ['https://other.test/a', '//other.test/a', 'next', '?a=1'])
    t.equal(await location(routeOf(), to), to);
});

t.test('each failure has its own code', async (t) => {
  const { id: pausedId } = await server.create();
  await server.call('POST', `/v1/sandboxes/${pausedId}/pause`);
  const failures = [
    [routeOf('none'), 404, 'DOCKER::SANDBOX_NOT_FOUND'],
    [routeOf(plainId, 65_536), 400, 'DOCKER::INVALID_PORT'],
    [`${routeOf(plainId, server.port)}/health`, 403, 'PROXY::PORT_DENIED'],
    [routeOf(plainId, await freePort()), 502, 'BACKEND_CONNECTION_FAILED'],
    [`${routeOf()}/hang-up`, 502, 'BACKEND_RESPONSE_FAILED'],
    [routeOf(pausedId), 503, 'PROXY::NOT_READY'],
  ] as const;
  for (const [path, status, code] of failures)
    t.match(await send(path), { status, body: { code }, headers: { 'x-request-id': /./ } });
});

t.test('requests that are given up free their places, at the app too', async (t) => {
  for (const path of ['/silent', '/stream']) {
    const options = {
      host: '127.0.0.1',
      port: server.port,
      path: routeOf() + path,
      headers: WITH_KEY,
      agent: false,
    };
    const open = Array.from({ length: 4 }, () =>
      request(options)
        .on('error', () => {})
        .end(),
    );
    await eventually('all four', () => app.open === 4);
    t.match(await send(routeOf()), {
      status: 503,
      headers: { 'retry-after': '1' },
      body: { code: 'GENERAL::OVERLOADED' },
    });
    for (const one of open) one.destroy();
    await eventually('none', () => app.open === 0);
    t.equal((await send(routeOf())).status, 200);
  }
});

t.test('so do pipelined requests whose turn never came', async (t) => {
  const socket = createConnection(server.port, '127.0.0.1');
  socket.write(
    `GET ${routeOf()}/silent HTTP/1.1\r\nHost: a\r\nOPEN-SANDBOX-API-KEY: ${API_KEY}\r\n\r\n`.repeat(
      4,
    ),
  );
  await eventually('all four', () => app.open === 4);
  socket.destroy();
  await eventually('none', () => app.open === 0);
  t.equal((await send(routeOf())).status, 200);
});

t.test('a WebSocket ends on both sides as it was ended on one', async (t) => {
  for (const [order, code] of [
    ['close', 4001],
    ['drop', 1006],
  ] as const) {
    const socket = await connect(routeOf());
    socket.send(order);
    t.equal((await once(socket, 'close'))[0], code);
  }
  (await connect(routeOf())).close();
  t.ok(await eventually('a close without a code', () => app.closeCodes.includes(1005)));
  await t.rejects(connect(routeOf(), {}), /401/);
});

t.test('a secure sandbox needs its token, and never sees it', async (t) => {
  const { id } = await server.create({ secureAccess: true });
  const { headers } = (
    await server.call('GET', `/v1/sandboxes/${id}/endpoints/${app.port}?use_server_proxy=True`)
  ).body;
  for (const wrong of [{}, { 'OpenSandbox-Secure-Access': 'guess' }] as Record<string, string>[]) {
    t.match(await send(routeOf(id), { headers: wrong }), {
      status: 401,
      body: { code: 'MISSING_OR_INVALID_SECURE_ACCESS' },
    });
    await t.rejects(connect(routeOf(id), { ...WITH_KEY, ...wrong }), /401/);
  }
  const socket = await connect(routeOf(id), { ...WITH_KEY, ...headers });
  socket.send('headers');
  const seen = `${(await once(socket, 'message'))[0]}${(await send(routeOf(id), { headers })).bytes}`;
  socket.close();
  t.match(seen, /"upgrade".*"method":"GET"/);
  for (const secret of [headers['OpenSandbox-Secure-Access'], API_KEY])
    t.notOk(seen.includes(secret));
});

t.test('a signed endpoint verifies, and comes without the token', async (t) => {
  const { id } = await server.create({ secureAccess: true });
  const endpoint = async (query: string, of = id) =>
    (await server.call('GET', `/v1/sandboxes/${of}/endpoints/80?${query}`)).body;
  const signed = await endpoint('expires=18446744073709551615');
  const [host, , , expires, signature] = signed.endpoint.split('/');
  t.same([host, signed.headers], ['gateway.test', undefined]);
  t.equal(
    verifyRoute(parseSigningKeys('a=c2VjcmV0'), id, 80, { expires, signature }, Date.now()),
    'valid',
  );
  t.same(await endpoint('expires=9999999999', plainId), { endpoint: `gateway.test/${plainId}/80` });
  for (const query of [
    'expires=1',
    'expires=18446744073709551616',
    'expires=-1',
    'expires=9999999999&use_server_proxy=1',
  ]) {
    t.match(await endpoint(query), { code: 'SANDBOX::INVALID_PARAMETER', message: /^expires/ });
  }
});

t.test('a link opens one port of one sandbox without a key', async (t) => {
  const { id } = await server.create({ secureAccess: true });
  const { url } = (await server.call('POST', `/v1/sandboxes/${id}/links`, { port: app.port })).body;
  const follow = (path: string) => rawRequest(server.port, path);
  t.match(await follow(`${url}page?a=1`), { status: 200, body: { url: '/page?a=1' } });
  t.equal((await follow(url.replace(id, plainId))).body.code, 'PROXY::INVALID_LINK');
  t.equal((await follow(url.replace(`${app.port}~`, '80~'))).body.code, 'PROXY::INVALID_LINK');
  t.equal((await follow(`${url}%2e%2e/44772`)).body.code, 'MISSING_API_KEY');
});

t.test('an SDK that sends no key to the proxy route gets a pass for one port', async (t) => {
  const { id } = await server.create({ secureAccess: true });
  const endpointFor = async (agent: string) => {
    const path = `/v1/sandboxes/${id}/endpoints/${app.port}?use_server_proxy=true`;
    const { body } = await server.call('GET', path, undefined, { 'user-agent': agent });
    return { path: new URL(`http://${body.endpoint}`).pathname, headers: body.headers };
  };
  for (const agent of ['Python-SDK/0.1.16', 'Kotlin-SDK/1.0.12', 'Go-SDK/1.0.2']) {
    const { path, headers } = await endpointFor(`OpenSandbox-${agent}`);
    const follow = async (path: string, options = { headers }) =>
      (await rawRequest(server.port, path, options)).body;
    t.equal((await follow(`${path}/ping`)).url, '/ping', agent);
    t.equal((await follow(path, { headers: {} })).code, 'MISSING_OR_INVALID_SECURE_ACCESS');
    t.equal((await follow(path.replace(`${app.port}~`, '80~'))).code, 'PROXY::INVALID_LINK');
  }
  for (const agent of ['OpenSandbox-Python-SDK/1.1.0', 'OpenSandbox-JS-SDK/0.1.11', 'curl/8.0']) {
    t.equal((await endpointFor(agent)).path, `/sandboxes/${id}/proxy/${app.port}`, agent);
  }
});

t.test('the API key reaches no sandbox in the place of one of its own tokens', async (t) => {
  for (const name of ['x-execd-access-token', 'opensandbox-egress-auth']) {
    const seen = async (value: string) =>
      (await send(routeOf(), { headers: { [name]: value } })).body.headers[name];
    t.strictSame([await seen(API_KEY), await seen('its-own')], [undefined, 'its-own'], name);
  }
});

t.test('what counts as activity', async (t) => {
  t.jobs = 4;
  const renewals = async (id: string) =>
    (await server.history(id)).filter(({ type }) => type === 'renewed').length;
  const suspended = (id: string) =>
    eventually('the suspension', async () => (await server.state(id)) === 'Paused');

  t.test('a silent stream or WebSocket keeps renewing', async (t) => {
    const opts = { timeout: 30, extensions: { 'access.renew.extend.seconds': '60' } };
    const [first, second] = [await server.create(opts), await server.create(opts)];
    const stream = await openRequest(server.port, `${routeOf(first.id)}/stream`, {
      headers: WITH_KEY,
    });
    const socket = await connect(routeOf(second.id));
    for (const { id } of [first, second])
      await eventually('a second renewal', async () => (await renewals(id)) >= 2);
    t.match(await server.get(first.id), { lastActivity: { source: 'proxy', at: /Z$/ } });
    stream.destroy();
    socket.close();
  });

  t.test(
    'reads, refused requests and skipped ones neither keep a sandbox awake nor wake it',
    async (t) => {
      const { id } = await server.create({ lifecycle: { activeTTLSeconds: 1 } });
      const knock = async () => [
        (await rawRequest(server.port, routeOf(id))).status,
        (await send(routeOf(id), { headers: { 'OpenSandbox-Skip-Activity': 'skip' } })).status,
        (await send(routeOf(id), { headers: { 'OpenSandbox-Access-Renew': 'skip' } })).status,
      ];
      await eventually(
        'the suspension',
        async () => (await knock()) && (await server.state(id)) === 'Paused',
      );
      t.same(await knock(), [401, 503, 503]);
      t.match(await server.get(id), {
        status: { state: 'Paused', reason: 'IDLE_SUSPENDED' },
        lastActivity: undefined,
      });
    },
  );

  t.test('requests that wait cause one wake, and are then served', async (t) => {
    const port = await freePort();
    const { id } = await server.create({ ...webApp(port), lifecycle: { activeTTLSeconds: 2 } });
    await suspended(id);
    // Clients repeat the marked 503, which a busy machine may cause.
    const put = (name: string) =>
      eventually(name, async () => {
        const reply = await send(`${routeOf(id, port)}/${name}`, { method: 'PUT', body: name });
        return reply.headers['opensandbox-wake'] === undefined && reply.status;
      });
    t.same(await Promise.all(['a', 'b', 'c'].map(put)), [200, 200, 200]);
    t.equal((await server.history(id)).filter(({ type }) => type === 'woken').length, 1);
    t.equal((await send(`${routeOf(id, port)}/b`)).body, 'b');
  });

  t.test(
    'a wake that takes too long gives the marked 503, and a browser a page that reloads',
    async (t) => {
      const { id } = await server.create({ lifecycle: { activeTTLSeconds: 1 } });
      await suspended(id);
      const route = routeOf(id, await freePort());
      t.match(await send(route, { headers: { accept: 'text/html' } }), {
        status: 503,
        body: /http-equiv="refresh"/,
      });
      t.match(await send(route, { method: 'POST' }), {
        status: 503,
        headers: { 'opensandbox-wake': 'expired', 'retry-after': '1' },
        body: { error: { code: 'sandbox_wake_timeout', sandboxId: id } },
      });
      t.match(await server.get(id), { lastActivity: { source: 'proxy' } }, 'waiting was use');
    },
  );
});
