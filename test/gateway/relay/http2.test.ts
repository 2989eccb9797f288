import { once } from 'node:events';
import { connect, constants, type ClientHttp2Stream, type OutgoingHttpHeaders } from 'node:http2';
import t, { type Test } from 'tap';
import { chunk, CHUNKED, lines, ok } from '../../shared/forward/peer.ts';
import { requireProgram } from '../../support/components.ts';
import { eventually } from '../../support/eventually.ts';
import { makeCertificate } from './certificate.ts';
import { answer, startRelay, writeUntilStalled, type RelayOptions } from './harness.ts';

requireProgram('openssl');
t.jobs = 4;
const tls = makeCertificate(t);

async function startHttp2(t: Test, options?: RelayOptions) {
  const relay = await startRelay(t, { tls, ...options });
  const session = connect(`https://127.0.0.1:${relay.port}`, { ca: tls.ca }).on('error', () => {});
  t.teardown(() => session.destroy());
  await once(session, 'remoteSettings');
  const request = (headers: OutgoingHttpHeaders = {}, waitForTrailers = false) =>
    session
      .request({ ':authority': 'gw.test', ...headers }, { waitForTrailers })
      .on('error', () => {});
  return { ...relay, session, request };
}

async function responseOf(stream: ClientHttp2Stream) {
  const [headers] = await once(stream, 'response');
  return { headers, status: headers[':status'], body: (await stream.toArray()).join('') };
}

const closed = (stream: NodeJS.EventEmitter) =>
  new Promise((resolve) => stream.on('close', resolve));

t.test('a request is translated to HTTP/1.1, and its response back', async (t) => {
  const relay = await startHttp2(t);
  const stream = relay.request({ ':path': '/a%2Fb?c', cookie: ['a=1', 'b=2'], te: 'trailers' });
  const origin = await relay.sandbox.accept();
  const { line, values } = await origin.head();
  t.equal(line, 'GET /a%2Fb?c HTTP/1.1');
  t.same(['cookie', 'x-forwarded-host', 'x-forwarded-proto', 'transfer-encoding'].map(values), [
    ['a=1; b=2'],
    ['gw.test'],
    ['https'],
    [],
  ]);
  const [hints, trailers] = [once(stream, 'headers'), once(stream, 'trailers')];
  const twice = ['Set-Cookie: a=1', 'Set-Cookie: b=2', 'ETag: a', 'etag: b', 'X-Name: \xe9'];
  origin.send(lines('HTTP/1.1 103 Early Hints', 'Link: </a>'));
  origin.send(lines('HTTP/1.1 201 Made', CHUNKED, 'Connection: keep-alive', ...twice));
  origin.send(chunk('made') + lines('0', 'X-Sum: 1'));
  const { status, headers, body } = await responseOf(stream);
  t.same([status, body, headers.date], [201, 'made', undefined]);
  t.same(
    [headers['set-cookie'], headers.etag, headers['x-name']],
    [['a=1', 'b=2'], 'a, b', '\xe9'],
  );
  t.same([(await hints)[0].link, (await trailers)[0]['x-sum']], ['</a>', '1']);
});

t.test('a body of unknown length is chunked, with its trailers', async (t) => {
  const relay = await startHttp2(t);
  const stream = relay.request({ ':method': 'POST', expect: '100-continue' }, true);
  await once(stream, 'continue');
  stream.on('wantTrailers', () => stream.sendTrailers({ 'x-sum': '1' })).end('data');
  const { body, trailers } = await (await relay.sandbox.accept()).message();
  t.same([body, trailers], ['data', ['x-sum: 1']]);
});

t.test('responses without a body, and answers of our own, end their streams', async (t) => {
  const relay = await startHttp2(t, {
    decide: ({ url }, pass) => (url === '/' ? pass() : answer(404, 'no')),
  });
  for (const [method, status] of [
    ['HEAD', 200],
    ['GET', 304],
  ] as const) {
    const response = responseOf(relay.request({ ':method': method }));
    const origin = await relay.sandbox.accept();
    await origin.head();
    origin.send(lines(`HTTP/1.1 ${status} OK`, 'Content-Length: 5'));
    t.match(await response, { status, headers: { 'content-length': '5' } });
  }
  for (const method of ['GET', 'HEAD', 'POST']) {
    const { status, body } = await responseOf(
      relay.request({ ':method': method, ':path': '/x' }).end(),
    );
    t.same([status, body], [404, method === 'HEAD' ? '' : 'no']);
  }
  t.equal((await responseOf(relay.request({ a: Array(201).fill('b') }))).status, 431);
  t.equal((await responseOf(relay.request({ a: 'b'.repeat(33_000) }))).status, 431);
  t.equal((await responseOf(relay.request({ ':method': 'CONNECT' }).end())).status, 501);
});

t.test("a sandbox's fault ends its own stream and no other", async (t) => {
  const relay = await startHttp2(t);
  for (const response of [
    lines('HTTP/1.1 999 Odd'),
    lines('HTTP/1.1 200 OK', 'Transfer-Encoding: gzip'),
  ]) {
    const refused = responseOf(relay.request());
    const origin = await relay.sandbox.accept();
    await origin.head();
    origin.send(response);
    t.match(await refused, { status: 502, body: 'bad-response' });
  }
  const broken = relay.request();
  const origin = await relay.sandbox.accept();
  await origin.head();
  origin.send(lines('HTTP/1.1 200 OK', CHUNKED) + chunk('part'));
  await once(broken, 'data');
  origin.socket.end();
  await closed(broken);
  t.equal(broken.rstCode, constants.NGHTTP2_INTERNAL_ERROR);
  t.notOk(relay.session.closed);
});

t.test('a reset stream cancels its request, whose body is not made to look whole', async (t) => {
  const relay = await startHttp2(t);
  for (const answeredEarly of [false, true]) {
    const stream = relay.request({ ':method': 'POST' });
    stream.write('part');
    const origin = await relay.sandbox.accept();
    await origin.head();
    await origin.chunk();
    if (answeredEarly) await Promise.all([once(stream, 'response'), origin.send(ok())]);
    stream.destroy(new Error('changed my mind'));
    t.equal(await origin.rest(), '');
  }
});

t.test('a stream that is not read stops its sandbox, while another is served', async (t) => {
  const relay = await startHttp2(t);
  relay.request().pause();
  const origin = await relay.sandbox.accept();
  await origin.head();
  origin.send(lines('HTTP/1.1 200 OK'));
  t.ok((await writeUntilStalled(origin.socket, 'x'.repeat(1 << 20), 256 << 20)) < 256 << 20);
  const other = responseOf(relay.request());
  const second = await relay.sandbox.accept();
  await second.head();
  second.send(ok('served'));
  t.equal((await other).body, 'served');
});

t.test('streams are limited, and so are resets, whatever their code', async (t) => {
  for (const code of [constants.NGHTTP2_CANCEL, constants.NGHTTP2_INTERNAL_ERROR]) {
    const relay = await startHttp2(t, { limits: { http2MaxStreams: 7, http2MaxResets: 5 } });
    t.equal(relay.session.remoteSettings.maxConcurrentStreams, 7);
    const goaway = new Promise((resolve) => relay.session.on('goaway', resolve));
    const streams = Array.from({ length: 6 }, () => relay.request());
    await eventually('the requests', () => relay.open() === 6);
    for (const stream of streams) stream.close(code);
    t.equal(await goaway, constants.NGHTTP2_ENHANCE_YOUR_CALM);
  }
});

t.test('an idle session is closed', async (t) => {
  const relay = await startHttp2(t, { limits: { idleTimeoutMs: 500 } });
  t.ok(await eventually('no connections', () => relay.listener.openConnections() === 0));
});

t.test('draining sends GOAWAY, and finishes the open streams', async (t) => {
  const relay = await startHttp2(t);
  const response = responseOf(relay.request());
  const origin = await relay.sandbox.accept();
  await origin.head();
  const drained = relay.listener.drain(60_000);
  await once(relay.session, 'goaway');
  origin.send(ok('finished'));
  t.equal((await response).body, 'finished');
  await drained;
});
