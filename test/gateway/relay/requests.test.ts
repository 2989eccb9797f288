import { METHODS } from 'node:http';
import { chunk, CHUNKED, get, LAST_CHUNK, lines, ok, post } from '../../shared/forward/peer.ts';
import { aMoment, answer, onBothPaths } from './harness.ts';

onBothPaths('the target reaches the sandbox byte for byte', async (t, start) => {
  const relay = await start();
  for (const path of [
    '/a%2Fb?x=%2B',
    '//a/../b/./',
    '/?',
    '/a\\b;c?d=|{}"^`',
    '/%zz',
    '/caf\xc3\xa9?\xff',
  ]) {
    const { origin } = await relay.send(get(path));
    t.equal((await origin.head()).line, `GET ${path} HTTP/1.1`);
  }
});

onBothPaths(
  'any method is relayed with its body, even one that Node has never heard of',
  async (t, start) => {
    const relay = await start();
    for (const method of [
      ...METHODS.filter((name) => name !== 'CONNECT'),
      'LIST',
      'VERSION-CONTROL',
    ]) {
      const head = lines(`${method} / HTTP/1.1`, 'Host: gw.test', 'Content-Length: 2');
      const { origin } = await relay.send(`${head}hi`);
      t.match(await origin.message(), { line: `${method} / HTTP/1.1`, body: 'hi' });
    }
  },
);

onBothPaths('headers keep their case, order, duplicates and bytes', async (t, start) => {
  const sent = ['x-LOWER: 1', 'Cookie: a=1', 'X-Name: caf\xe9 \xff', 'Cookie: b=2', 'X-Empty: '];
  sent.push('Authorization: Basic eA==', '__proto__: x', 'Content-Disposition: n="\xc3\xa9"');
  const relay = await start();
  for (const request of [
    get('/', ...sent),
    post(CHUNKED, ...sent),
    post('Content-Length: 9', ...sent),
  ]) {
    const { headers } = await (await relay.send(request)).origin.head();
    const ours = /^(host|connection|x-forwarded-.*|transfer-encoding|content-length):/i;
    t.same(
      headers.filter((header) => !ours.test(header)),
      sent,
    );
  }
});

onBothPaths('hop-by-hop headers and those that Connection names stop here', async (t, start) => {
  const hops = ['X-Hop: 1', 'Keep-Alive: timeout=5', 'TE: trailers', 'Proxy-Authorization: x'];
  hops.push('Proxy-Connection: keep-alive', 'Upgrade: x', 'Trailer: X-Sum');
  const { origin } = await (await start()).send(get('/', 'Connection: keep-alive, x-HOP', ...hops));
  const { headers } = await origin.head();
  t.same(
    headers.filter((header) => !/^(host: |x-forwarded-|connection: keep-alive$)/i.test(header)),
    [],
  );
});

onBothPaths('Connection cannot take away the length of a body', async (t, start) => {
  const smuggled = get('/smuggled');
  const head = post('Connection: Content-Length', `Content-Length: ${smuggled.length}`);
  const { origin } = await (await start()).send(head + smuggled);
  t.equal((await origin.message()).body, smuggled);
});

onBothPaths(
  'keys, tokens and routing reach a sandbox in neither head nor trailer',
  async (t, start) => {
    const secrets = [
      ...['OPEN-SANDBOX-API-KEY', 'opensandbox-secure-access', 'OpenSandbox-Ingress-To'],
      ...['Open-Sandbox-Ingress', 'OpenSandbox-Skip-Activity', 'OpenSandbox-Access-Renew'],
    ].map((name) => `${name}: secret`);
    const egress = 'OPENSANDBOX-EGRESS-AUTH: for the sidecar';
    const request = post(CHUNKED, egress, ...secrets) + lines('0', ...secrets);
    const { headers, trailers } = await (await (await start()).send(request)).origin.message();
    t.notMatch([...headers, ...trailers].join(), /secret/);
    t.ok(headers.includes(egress));
  },
);

const CLAIMS = ['X-Forwarded-For: 1.1.1.1', 'X-Forwarded-For: 2.2.2.2', 'X-Forwarded-Proto: https'];
CLAIMS.push('X-Forwarded-Host: app.test', 'X-Forwarded-Port: 443', 'Forwarded: for=1.1.1.1');

onBothPaths("a trusted proxy's forwarding headers are kept and extended", async (t, start) => {
  const relay = await start();
  const { values } = await (await relay.send(get('/', ...CLAIMS))).origin.head();
  t.same(values('host'), [`127.0.0.1:${relay.sandbox.port}`]);
  t.same(values('x-forwarded-for'), ['1.1.1.1, 2.2.2.2, 127.0.0.1']);
  t.same([values('x-forwarded-proto'), values('x-forwarded-host')], [['https'], ['app.test']]);
  t.same([values('x-forwarded-port'), values('forwarded')], [['443'], ['for=1.1.1.1']]);
});

onBothPaths("anyone else's forwarding headers are replaced", async (t, start) => {
  const relay = await start({ trustedProxies: ['10.0.0.0/8'] });
  const { headers } = await (await relay.send(get('/', ...CLAIMS))).origin.head();
  t.same(
    headers.filter((header) => /forwarded/i.test(header)),
    ['X-Forwarded-For: 127.0.0.1', 'X-Forwarded-Host: gw.test', 'X-Forwarded-Proto: http'],
  );
});

onBothPaths('absolute form becomes origin form, and its authority the host', async (t, start) => {
  const relay = await start();
  for (const [line, sent] of [
    ['GET http://app.test:81/a/../%2F?b', 'GET /a/../%2F?b'],
    ['GET HTTP://app.test:81', 'GET /'],
    ['GET https://app.test:81?b', 'GET /?b'],
    ['OPTIONS http://app.test:81', 'OPTIONS *'],
  ]) {
    const { origin } = await relay.send(lines(`${line} HTTP/1.1`, 'Host: other.test'));
    const head = await origin.head();
    t.same([head.line, head.values('x-forwarded-host')], [`${sent} HTTP/1.1`, ['app.test:81']]);
  }
});

onBothPaths('OPTIONS * is relayed', async (t, start) => {
  const { client, origin } = await (
    await start()
  ).send(lines('OPTIONS * HTTP/1.1', 'Host: gw.test'));
  const head = await origin.head();
  t.same([head.line, head.values('transfer-encoding')], ['OPTIONS * HTTP/1.1', []]);
  origin.send(ok('', 'Allow: GET'));
  t.same((await client.message()).values('allow'), ['GET']);
});

onBothPaths('a length is neither invented nor lost', async (t, start) => {
  const relay = await start();
  for (const method of ['GET', 'POST', 'DELETE', 'MKCOL']) {
    for (const length of [[], ['Content-Length: 0']]) {
      const { origin } = await relay.send(
        lines(`${method} / HTTP/1.1`, 'Host: gw.test', ...length),
      );
      const { values } = await origin.head();
      // RFC 9110, section 8.6: a POST normally says that it is empty.
      if (method !== 'POST' || length.length > 0)
        t.equal(values('content-length').length, length.length);
      t.same(values('transfer-encoding'), []);
    }
  }
});

onBothPaths('chunks arrive as they are sent, then the trailers', async (t, start) => {
  const { client, origin } = await (await start()).send(post(CHUNKED, 'Trailer: X-Sum'));
  t.same((await origin.head()).values('trailer'), ['X-Sum'], 'the head does not wait for the body');
  client.send('5;name="v"\r\nfirst\r\n');
  t.equal(await origin.chunk(), 'first');
  client.send(chunk('\r\n\r\n') + lines('0', 'X-Sum: \xe9', 'x-sum: 2', 'Host: evil'));
  let data = '';
  for (let next; (next = await origin.chunk());) data += next;
  t.equal(data, '\r\n\r\n');
  const trailers = lines('X-Sum: \xe9', 'x-sum: 2');
  t.equal(await origin.take(trailers.length), trailers);
});

onBothPaths('a transfer coding is passed on undecoded', async (t, start) => {
  const request = post('Transfer-Encoding: gzip, chunked') + chunk('\x1f\x8b') + LAST_CHUNK;
  const message = await (await (await start()).send(request)).origin.message();
  t.same([message.values('transfer-encoding'), message.body], [['gzip, chunked'], '\x1f\x8b']);
});

onBothPaths('Expect is answered here, and the body streamed', async (t, start) => {
  const body = 'x'.repeat(2 << 20);
  const relay = await start();
  const { client, origin } = await relay.send(
    post('Expect: 100-Continue', `Content-Length: ${body.length}`),
  );
  t.equal((await client.head()).line, 'HTTP/1.1 100 Continue');
  client.send(body);
  const request = await origin.message();
  t.ok(request.body === body);
  t.same(request.values('expect'), []);
  origin.send(ok('stored'));
  t.equal((await client.message()).body, 'stored');
});

onBothPaths('a refused client is not asked for its body', async (t, start) => {
  const relay = await start({ decide: () => answer(401, 'no') });
  const client = relay.connect().send(post('Expect: 100-continue', 'Content-Length: 5'));
  t.match(await client.message(), { status: 401, body: 'no' });
  t.equal(await client.rest(), '');
});

onBothPaths("a refused request's body is never read as a request", async (t, start) => {
  const relay = await start({
    decide: ({ method }, pass) => (method === 'GET' ? pass() : answer(404, 'né')),
  });
  const body = get('/smuggled');
  const client = relay.connect().send(post(`Content-Length: ${body.length}`));
  t.match(await client.message(), { status: 404, body: 'n\xc3\xa9' });
  client.send(body + post(CHUNKED) + chunk(body) + LAST_CHUNK);
  t.equal((await client.message()).status, 404);
  client.send(lines('HEAD / HTTP/1.1', 'Host: gw.test') + get('/next'));
  t.same((await client.head()).values('content-length'), ['3']);
  t.equal((await (await relay.sandbox.accept()).head()).line, 'GET /next HTTP/1.1');
  await aMoment();
  t.equal(client.unread, '', 'the answer to HEAD has no body');
});
