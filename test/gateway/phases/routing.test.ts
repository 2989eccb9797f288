import t from 'tap';
import { eventually } from '../../support/eventually.ts';
import { freePort } from '../../support/ports.ts';
import {
  BROWSER,
  call,
  embeddedGateway,
  openSocket,
  openStream,
  ready,
  startApp,
  stopped,
} from '../harness.ts';

const app = await startApp(t);

t.test('header, deprecated header and wildcard host all reach the sandbox', async (t) => {
  const gateway = await embeddedGateway(t, [ready('sb')], ['--mode=wildcard']);
  for (const headers of [
    { 'OpenSandbox-Ingress-To': `sb-${app.port}` },
    { 'OPEN-SANDBOX-INGRESS': `sb-${app.port}` },
    { Host: `SB-${app.port}.gw.test:443` },
  ]) {
    t.has(await call(gateway, { headers, path: '/a?b' }), { status: 200, body: '/a?b' });
  }
});

t.test('URI mode forwards the rest of the path byte for byte', async (t) => {
  const gateway = await embeddedGateway(t, [ready('s1')], ['--mode=uri']);
  for (const rest of ['/a%2Fb?x=%2B', '//a/../b/.', '/%zz?', '/abc/1234abcda/file']) {
    t.equal((await call(gateway, { path: `/s1/${app.port}${rest}` })).body, rest);
  }
});

t.test("a port that is not published goes through execd's proxy", async (t) => {
  const published = { ports: { 80: app.port }, execdPort: app.port };
  const gateway = await embeddedGateway(t, [ready('sb', { published })]);
  t.equal((await call(gateway, { to: 'sb-80', path: '/x' })).body, '/x');
  t.equal((await call(gateway, { to: 'sb-81', path: '/x' })).body, '/proxy/81/x');
});

t.test("errors have OpenSandbox's statuses and texts", async (t) => {
  const gateway = await embeddedGateway(t, [
    stopped('new', 'starting'),
    stopped('off', 'paused'),
    stopped('old', 'ended'),
    stopped('two', 'ambiguous'),
    ready('sb', { deniedPorts: [app.port] }),
  ]);
  for (const [to, status, text] of [
    ['sb-99999', 400, 'invalid ingress route: invalid port format'],
    ['nobody-80', 404, 'sandbox not found: nobody\n'],
    ['new-80', 503, 'sandbox not ready: new is starting\n'],
    ['off-80', 503, 'sandbox not ready: off is paused\n'],
    ['old-80', 503, 'sandbox not ready: old has ended\n'],
    ['two-80', 502, 'ambiguous sandbox id "two" found in multiple namespaces\n'],
    [`sb-${app.port}`, 502, `port ${app.port} of sandbox sb cannot be reached`],
    [`sb-${gateway.port}`, 502, `port ${gateway.port} of sandbox sb leads back`],
    [`sb-${gateway.adminPort}`, 502, `port ${gateway.adminPort} of sandbox sb leads back`],
  ] as const) {
    const { body, ...reply } = await call(gateway, { to });
    t.ok(body.startsWith(`OpenSandbox Ingress: ${text}`), body);
    t.has(reply, {
      status,
      headers: {
        'content-type': 'text/plain; charset=utf-8',
        'x-content-type-options': 'nosniff',
        ...(status === 503 && { 'retry-after': '1' }),
      },
    });
  }
});

t.test('a port on which nothing listens is explained to each kind of client', async (t) => {
  const gateway = await embeddedGateway(t, [ready('sb')]);
  const port = await freePort();
  const to = `sb-${port}`;
  const plain = await call(gateway, { to });
  t.has(plain, { status: 502, body: '' });
  t.match(plain.headers['proxy-status'], 'connection_refused');
  await t.rejects(openSocket(t, gateway, to), /503/);
  t.match(await call(gateway, { to, headers: BROWSER }), {
    status: 502,
    body: `<h1>Nothing listens on port ${port}</h1>`,
  });
});

t.test("browsers get a page, in which the request's text stays text", async (t) => {
  const gateway = await embeddedGateway(t, [stopped('new', 'starting')]);
  const gone = await call(gateway, { to: '<b>{port}$&"-80', headers: BROWSER });
  t.match(gone, { status: 404, headers: { 'content-type': 'text/html' }, body: 'has expired' });
  t.match(gone.body, '&#60;b&#62;{port}$&#38;&#34;');
  t.notMatch(gone.body, 'refresh');
  t.match((await call(gateway, { to: 'new-80', headers: BROWSER })).body, /refresh.*not ready/s);
  const form = await call(gateway, { to: 'new-80', headers: BROWSER, method: 'POST' });
  t.notMatch(form.body, 'refresh');
});

t.test('/status.ok is answered only when the request has no route', async (t) => {
  const gateway = await embeddedGateway(t, [ready('sb')]);
  const path = '/status.ok';
  t.has(await call(gateway, { path, method: 'POST' }), { status: 200, body: 'OK' });
  t.has(await call(gateway, { path, headers: { Host: 'ip-10-0-0-7.internal' } }), { body: 'OK' });
  t.has(await call(gateway, { path, to: `sb-${app.port}` }), { body: path });
  t.has(await call(gateway, { path, headers: { Host: `sb-${app.port}.test` } }), { body: path });
  t.has(await call(gateway, { path, to: 'nobody-80' }), { status: 404 });
  t.has(await call(await embeddedGateway(t, [], ['--mode=uri']), { path }), { body: 'OK' });
});

t.test('a sandbox at its limit of open requests is refused, and no other', async (t) => {
  const gateway = await embeddedGateway(t, [ready('a'), ready('b')], ['--max-sandbox-requests=2']);
  const to = `a-${app.port}`;
  const close = await openStream(t, gateway, to);
  await openSocket(t, gateway, to);
  gateway.table.put(ready('a', { extendSeconds: 600 }));
  t.has(await call(gateway, { to }), { status: 503, headers: { 'retry-after': '1' } });
  t.has(await call(gateway, { to: `b-${app.port}` }), { status: 200 });
  close();
  await eventually('a free place', async () => (await call(gateway, { to })).status === 200);
});

t.test("a sandbox that takes another's address gets none of its connections", async (t) => {
  const own = await startApp(t, 0, (req, res) => res.end(`${req.socket.remotePort}`));
  own.server.keepAliveTimeout = 600_000;
  const gateway = await embeddedGateway(t, [ready('a')]);
  const post = (id: string) => call(gateway, { to: `${id}-${own.port}`, method: 'POST' });
  const first = await post('a');
  t.equal((await post('a')).body, first.body, 'the connection is pooled');
  gateway.table.replace([ready('b')]);
  const connections = () => new Promise((done) => own.server.getConnections((_, n) => done(n)));
  await eventually('the eviction', async () => (await connections()) === 0, 2000);
  const second = await post('b');
  t.equal(second.status, 200);
  t.not(second.body, first.body);
});

t.test('refused requests and those with a skip header are not activity', async (t) => {
  const routes = [
    ready('a'),
    ready('b', { namespace: 'ns' }),
    ready('c', { secureAccessToken: 'x' }),
  ];
  const gateway = await embeddedGateway(t, [...routes, stopped('d', 'paused')], ['--mode=uri']);
  const get = (id: string, headers = {}) =>
    call(gateway, { path: `/${id}/${app.port}/p?q`, headers });
  await get('a', { 'OpenSandbox-Skip-Activity': 'skip' });
  await get('a', { 'opensandbox-access-renew': 'Skip' });
  await Promise.all([get('c'), get('d'), get('nobody')]);
  await get('b', { 'OpenSandbox-Skip-Activity': 'no' });
  await gateway.close();
  t.has(gateway.intents, [{ sandboxId: 'b', port: app.port, requestUri: '/p', namespace: 'ns' }]);
  t.equal(gateway.intents.length, 1);
});

t.test('the access log has no signature, token or query', async (t) => {
  const routes = [ready('sb', { secureAccessToken: 'sesame' })];
  const gateway = await embeddedGateway(t, routes, ['--mode=uri', '--access-log']);
  const headers = { 'OpenSandbox-Secure-Access': 'sesame', 'X-Forwarded-For': '192.0.2.1' };
  await call(gateway, { path: `/sb/${app.port}/x2qxvk/09d19c6ea/a"b?key=sesame`, headers });
  await call(gateway, { path: '/sb/0/x2qxvk/09d19c6ea/' });
  const requests = () =>
    gateway.lines.map((line) => JSON.parse(line)).filter((line) => line.status);
  await eventually('both lines', () => requests().length === 2);
  t.has(requests(), [
    { client: '192.0.2.1', method: 'GET', sandbox: 'sb', path: '/a"b', status: 200 },
    { status: 400 },
  ]);
  t.notMatch(gateway.lines.join(''), /sesame|09d19c6ea/);
});
