import { once } from 'node:events';
import { connect } from 'node:net';
import { text } from 'node:stream/consumers';
import t from 'tap';
import { API_KEY, startServer } from '../../support/control-plane.ts';
import { eventually } from '../../support/eventually.ts';
import { openRequest, rawRequest, WITH_KEY, type RawOptions } from './raw-request.ts';

const server = await startServer(t, {
  toml: `
    server.limit_concurrency = 4
    ingress.gateway.token = "gateway-token"
    limits.request_body_bytes = 4096
    limits.head_timeout_seconds = 2`,
});
const ask = (path: string, options?: RawOptions) => rawRequest(server.port, path, options);
const post = (path: string, body?: string | Buffer, headers = {}) =>
  ask(path, {
    method: 'POST',
    body,
    headers: { ...WITH_KEY, 'content-type': 'application/json', ...headers },
  });
const failure = (status: number, code: string, message = /./) => ({
  status,
  body: { code, message },
});

function sendBytes(bytes: string) {
  const socket = connect(server.port, '127.0.0.1');
  socket.write(bytes);
  return socket;
}

t.test('only the exact exempt paths go without a key', async (t) => {
  for (const path of [
    '/health',
    '/health?x=1',
    '/readyz',
    '/version',
    '/docs',
    '/redoc',
    '/openapi.json',
    '/console',
  ]) {
    t.equal((await ask(path)).status, 200, path);
  }
  for (const path of [
    '/v1/sandboxes',
    '/sandboxes',
    '/metrics',
    '/v1/routes',
    '/v1/sandboxes/s1/proxy/44772/ping',
    '/healthx',
    '/health/',
    '/%68ealth',
    '/v1/health',
    '/docs/../v1/sandboxes',
    '/console/../v1/sandboxes',
  ]) {
    t.match(await ask(path), failure(401, 'MISSING_API_KEY'), path);
  }
  t.same((await ask('/health')).body, { status: 'healthy' });
  t.match((await ask('/version')).body, { version: /^\d+\.\d+\.\d+/ });
});

t.test('a key that is nearly right is wrong', async (t) => {
  for (const key of [API_KEY.slice(0, -1), `${API_KEY}x`, API_KEY.toUpperCase()]) {
    t.match(
      await ask('/v1/sandboxes', { headers: { 'open-sandbox-api-key': key } }),
      failure(401, 'INVALID_API_KEY'),
    );
  }
});

t.test('the gateway token reads routes and metrics, and nothing else', async (t) => {
  const { id } = await server.create();
  const headers = { 'open-sandbox-api-key': 'gateway-token' };
  const found = await post('/v1/routes/lookup', JSON.stringify({ ids: [id, 'none'] }), headers);
  t.match(found.body.routes, { length: 1, 0: { id, state: 'ready' } });
  t.equal(
    (await ask('/metrics', { headers: { authorization: 'Bearer gateway-token' } })).status,
    200,
  );
  for (const path of ['/v1/sandboxes', `/v1/sandboxes/${id}/proxy/80`]) {
    t.match(await ask(path, { headers }), failure(401, 'INVALID_API_KEY'));
  }
  t.equal(
    (await ask('/v1/sandboxes', { headers: { authorization: `Bearer ${API_KEY}` } })).status,
    401,
  );
  await server.call('DELETE', `/v1/sandboxes/${id}`);
});

t.test('a request id is echoed or made, on refusals too', async (t) => {
  t.equal(
    (await ask('/v1/sandboxes', { headers: { 'x-request-id': ' r-1 ' } })).headers['x-request-id'],
    'r-1',
  );
  for (const path of ['/health', '/nothing', '/%zz', '/sandboxes/s1/proxy/80']) {
    t.match((await ask(path)).headers['x-request-id'], /^[0-9a-f]{32}$/, path);
  }
  const upgrade = 'GET / HTTP/1.1\r\nHost: a\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\n';
  for (const bytes of [upgrade, 'not HTTP\r\n\r\n']) {
    t.match(await text(sendBytes(bytes)), /^x-request-id: [0-9a-f]{32}\r$/m);
  }
});

t.test('a preflight needs no key, and any origin may read a reply', async (t) => {
  const origin = 'https://ui.test';
  const allowed = {
    'access-control-allow-origin': origin,
    'access-control-allow-credentials': 'true',
  };
  const headers = {
    origin,
    'access-control-request-method': 'PATCH',
    'access-control-request-headers': 'open-sandbox-api-key',
  };
  for (const path of ['/v1/sandboxes/s1/metadata', '/sandboxes/s1/proxy/80/x']) {
    t.match(await ask(path, { method: 'OPTIONS', headers }), {
      status: 204,
      headers: {
        ...allowed,
        'access-control-allow-methods': /PATCH/,
        'access-control-allow-headers': 'open-sandbox-api-key',
      },
    });
    t.match(await ask(path, { headers: { origin } }), { status: 401, headers: allowed });
  }
});

t.test('every failure is a code and a message', async (t) => {
  t.match(await server.call('GET', '/v1/nothing'), failure(404, 'GENERAL::NOT_FOUND'));
  t.match(await server.call('PUT', '/v1/sandboxes/s1'), {
    ...failure(405, 'GENERAL::METHOD_NOT_ALLOWED'),
    headers: { allow: 'GET, HEAD, DELETE' },
  });
  t.match(
    await server.call('GET', `/v1/sandboxes/${'x'.repeat(500)}`),
    failure(404, 'DOCKER::SANDBOX_NOT_FOUND'),
  );
  t.match(
    await ask('/v1/sandboxes/%zz', { headers: WITH_KEY }),
    failure(400, 'GENERAL::BAD_REQUEST'),
  );
  t.match(
    await post('/v1/sandboxes', 'x'.repeat(5000)),
    failure(413, 'GENERAL::BODY_TOO_LARGE', /4096/),
  );
  for (const body of [
    '{"password": hunter2}',
    '[]',
    'null',
    '',
    Buffer.from('{"a":"\xff"}', 'latin1'),
  ]) {
    t.match(
      await post('/v1/sandboxes', body),
      failure(400, 'SANDBOX::INVALID_PARAMETER', /^The body (?!.*hunter2)/),
    );
  }
  const many = Object.fromEntries(Array.from({ length: 201 }, (_, index) => [`x-${index}`, '1']));
  t.match(await ask('/health', { headers: many }), failure(431, 'GENERAL::HEAD_TOO_LARGE'));
  t.match(
    await ask('/health', { headers: { big: 'x'.repeat(40_000) } }),
    failure(431, 'GENERAL::HEAD_TOO_LARGE'),
  );
  t.match(await text(sendBytes('nonsense\r\n\r\n')), /^HTTP\/1.1 400[^]*GENERAL::BAD_REQUEST/);
  t.match(
    await text(sendBytes('GET /health HTTP/1.1\r\n')),
    /^HTTP\/1.1 408[^]*GENERAL::REQUEST_TIMEOUT/,
  );
});

t.test(
  'a body is JSON whatever its declared type, and may be empty where none is needed',
  async (t) => {
    const body = '\uFEFF{"image":{"uri":"x"},"entrypoint":["sleep","600"],"resourceLimits":{}}';
    const created = await post('/sandboxes', body, {
      'content-type': 'application/x-www-form-urlencoded',
    });
    t.equal(created.status, 202);
    t.match(await post(`/sandboxes/${created.body.id}/pause`), {
      status: 202,
      bytes: { length: 0 },
    });
    const headers = { ...WITH_KEY, 'content-type': 'application/json' };
    t.equal(
      (await ask(`/sandboxes/${created.body.id}`, { method: 'DELETE', headers })).status,
      204,
    );
  },
);

t.test('a client that is still sending hears that its body is too large', async (t) => {
  const body = { padding: 'x'.repeat(20_000_000) };
  t.match(await server.call('POST', '/v1/sandboxes', body), {
    status: 413,
    headers: { connection: undefined },
  });
});

t.test('an offer of h2c is served as a plain request', async (t) => {
  const offer = { connection: 'Upgrade, HTTP2-Settings', upgrade: 'h2c', 'http2-settings': '' };
  t.equal((await post('/v1/routes/lookup', '{"ids":[]}', offer)).status, 200);
});

t.test('calls past the limit are turned away, while probes go on', async (t) => {
  const head = `POST /v1/sandboxes HTTP/1.1\r\nHost: a\r\nOPEN-SANDBOX-API-KEY: ${API_KEY}\r\nContent-Length: 9\r\nExpect: 100-continue\r\n\r\n`;
  const unfinished = Array.from({ length: 4 }, () => sendBytes(head));
  await Promise.all(unfinished.map((socket) => once(socket, 'data')));
  const list = () => server.call('GET', '/v1/sandboxes');
  t.match(await list(), {
    ...failure(503, 'GENERAL::OVERLOADED'),
    headers: { 'retry-after': '1' },
  });
  t.equal((await ask('/readyz')).status, 200);
  for (const socket of unfinished) socket.destroy();
  await eventually('room again', async () => (await list()).status === 200);
});

t.test('metrics count requests by class, and the timings of SDKs', async (t) => {
  const before = await server.metric('requests_total{kind="api",status="4xx"}');
  await ask('/v1/sandboxes');
  t.equal(await server.metric('requests_total{kind="api",status="4xx"}'), before + 1);
  const event = { eventType: 'sandbox.create', createDurationMs: 1500, success: true };
  t.equal((await server.call('POST', '/v1/metrics/events', event)).status, 204);
  t.equal(await server.metric('sdk_create_duration_seconds_sum{success="true"}'), 1.5);
  t.match(
    (await server.call('POST', '/v1/metrics/events', { ...event, eventType: 'x' })).body.message,
    /^eventType/,
  );
});

t.test('the feed gives a snapshot and then changes, and does not hold up SIGTERM', async (t) => {
  const first = await server.create();
  const feed = await openRequest(server.port, '/v1/routes', { headers: WITH_KEY });
  let lines = '';
  feed.on('data', (chunk) => (lines += chunk)).on('error', () => {});
  await eventually('the snapshot', () => lines.includes('"synced"'));
  t.match(lines, new RegExp(`^{"type":"put","route":{"id":"${first.id}".*\n{"type":"synced"}\n`));
  await server.call('DELETE', `/v1/sandboxes/${first.id}`);
  await eventually('the change', () => lines.includes(`{"type":"delete","id":"${first.id}"}\n`));

  await once(sendBytes('').resume(), 'connect');
  const exited = server.program.stop();
  await eventually(
    'the exit, well before the drain time is up',
    () => server.program.child.exitCode !== null,
    20_000,
  );
  t.equal(await exited, 0);
  t.notMatch(server.program.output(), API_KEY);
});
