import { once } from 'node:events';
import { copyFileSync, writeFileSync } from 'node:fs';
import { connect } from 'node:tls';
import t, { type Test } from 'tap';
import { createLogger } from '../../../shared/logger.ts';
import { get, lines, ok, Peer, post } from '../../shared/forward/peer.ts';
import { requireProgram } from '../../support/components.ts';
import { eventually } from '../../support/eventually.ts';
import { makeCertificate } from './certificate.ts';
import { onBothPaths, startRelay, writeUntilStalled } from './harness.ts';

requireProgram('openssl');

async function connectTls(t: Test, port: number, ca: Buffer[]) {
  const socket = connect({ port, host: '127.0.0.1', ca, ALPNProtocols: ['http/1.1'] });
  t.teardown(() => socket.destroy());
  await once(socket, 'secureConnect');
  return Object.assign(new Peer(socket), { name: socket.getPeerCertificate().subject.CN });
}

onBothPaths('HTTP/1.1 and upgrades are relayed over TLS', async (t, start) => {
  const tls = makeCertificate(t);
  const relay = await start({ tls });
  const client = await connectTls(t, relay.port, [tls.ca]);
  const body = Array.from({ length: 200_000 }, (_, i) => i).join();
  client.send(post(`Content-Length: ${body.length}`) + body);
  const origin = await relay.sandbox.accept();
  const request = await origin.message();
  t.same(request.values('x-forwarded-proto'), ['https']);
  origin.send(ok(request.body));
  t.ok((await client.message()).body === body);

  const upgrade = ['Connection: Upgrade', 'Upgrade: websocket'];
  client.send(get('/', ...upgrade));
  const tunnel = await relay.sandbox.accept();
  t.same((await tunnel.head()).values('x-forwarded-proto'), ['https']);
  tunnel.send(`${lines('HTTP/1.1 101 Switching', ...upgrade)}down`);
  t.equal((await client.head()).status, 101);
  client.send('up');
  t.same([await client.take(4), await tunnel.take(2)], ['down', 'up']);
});

onBothPaths('a TLS client that stops reading stops the sandbox', async (t, start) => {
  const tls = makeCertificate(t);
  const relay = await start({ tls });
  const client = await connectTls(t, relay.port, [tls.ca]);
  client.send(get()).socket.pause();
  const origin = (await relay.sandbox.accept()).send(lines('HTTP/1.1 200 OK'));
  const written = await writeUntilStalled(origin.socket, 'x'.repeat(1 << 20), 256 << 20);
  t.ok(written < 256 << 20);
  origin.socket.end();
  client.socket.resume();
  t.equal((await client.message()).body.length, written);
});

t.test('a new pair is taken up, a broken one is not, and no connection is dropped', async (t) => {
  const [tls, next] = [makeCertificate(t, 'first'), makeCertificate(t, 'second')];
  let logged = '';
  const log = createLogger('warn', { write: (line) => (logged += line) });
  const relay = await startRelay(t, { tls, log });
  const open = () => connectTls(t, relay.port, [tls.ca, next.ca]);
  const old = await open();

  copyFileSync(next.cert, tls.cert);
  await eventually('a complaint', () => logged.includes('does not belong'));
  t.equal((await open()).name, 'first');
  copyFileSync(next.key, tls.key);
  await eventually('the new certificate', async () => (await open()).name === 'second');

  old.send(get());
  (await relay.sandbox.accept()).send(ok('still here'));
  t.equal((await old.message()).body, 'still here');
});

t.test('files that cannot be used are named at the start', async (t) => {
  const tls = makeCertificate(t);
  await t.rejects(startRelay(t, { tls: { ...tls, key: `${tls.key}.gone` } }), /key\.pem\.gone/);
  writeFileSync(tls.cert, '');
  await t.rejects(startRelay(t, { tls }), /cannot use TLS certificate .*cert\.pem/);
});

t.test('a handshake that stalls, or is not TLS, is closed', async (t) => {
  const relay = await startRelay(t, { tls: makeCertificate(t), limits: { headTimeoutMs: 200 } });
  await Promise.all([relay.connect().rest(), relay.connect().send(get()).rest()]);
  t.ok(await eventually('no connections', () => relay.listener.openConnections() === 0));
});
