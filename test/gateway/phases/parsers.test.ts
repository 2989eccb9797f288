import fc from 'fast-check';
import t from 'tap';
import { Attempts } from '../../../gateway/phases/attempts.ts';
import { clientAddress, networkOf } from '../../../gateway/phases/client-address.ts';
import { routeByHeader, routeByUri, type Router } from '../../../gateway/phases/route.ts';
import { TrustedProxies } from '../../../shared/forward/trusted-proxies.ts';
import { isNavigation } from '../../../shared/request-headers.ts';
import { holds } from '../harness.ts';

const head = (rawHeaders: string[], url = '/', peer = '127.0.0.1') => ({
  method: 'GET',
  url,
  rawHeaders,
  peer,
  tls: false,
});
const byHost = (host: string) => routeByHeader(head(['host', host]));
const byUri = (url: string) => routeByUri(head([], url));
const SIGNED = { expires: 'x2qxvk', signature: '09d19c6ea' };

t.test('the routing header beats the deprecated one, which beats Host', async (t) => {
  const host = ['Host', 'c-3.example.com'];
  const old = ['open-sandbox-ingress', 'b-2'];
  t.match(routeByHeader(head([...host, ...old, 'OPENSANDBOX-INGRESS-TO', 'a-1'])), { id: 'a' });
  t.match(routeByHeader(head([...host, ...old, 'OpenSandbox-Ingress-To', ''])), { id: 'b' });
  t.match(routeByHeader(head(host)), { id: 'c', port: 3, byHost: true });
  t.equal(routeByHeader(head([])), "missing header 'Opensandbox-Ingress-To' or 'Host'");
});

t.test('a host is read up to its first dot or its port, from the right', async (t) => {
  for (const host of [
    'my-sb-80',
    'my-sb-80:8443',
    'https://my-sb-80.a-1.test',
    'http://my-sb-80',
  ]) {
    t.match(byHost(host), { id: 'my-sb', port: 80, signed: undefined }, host);
  }
  t.match(byHost('my-sb-80-x2qxvk-09d19c6ea.gw.test'), { id: 'my-sb', port: 80, signed: SIGNED });
});

t.test('malformed routes are refused', async (t) => {
  const ports = ['0', '65536', '080', '+80', '8o', ''];
  const hosts = ['sb', '-80', 'http://-80', '[::1]:80', '80-x2qxvk-09d19c6ea', 'a-80-0x-09d19c6ea'];
  for (const host of [...hosts, `${'a'.repeat(254)}-80`, ...ports.map((port) => `sb-${port}`)]) {
    t.match(byHost(host), /^invalid ingress route: /, host);
  }
  for (const url of ['/', '*', '/sb', '//80', '/sb?/80', ...ports.map((port) => `/sb/${port}/`)]) {
    t.match(byUri(url), /^invalid ingress route: /, url);
  }
});

t.test('in URI mode the rest of the path defaults to /', async (t) => {
  t.has(byUri('/sb/80'), { path: '/' });
  t.has(byUri('/sb/80?a=/b'), { path: '/?a=/b' });
  t.has(byUri('/sb/80/x2qxvk/09d19c6ea?q'), {
    path: '/x2qxvk/09d19c6ea?q',
    signed: { ...SIGNED, path: '/?q' },
  });
});

t.test('every well-formed route is read back as it was written', async (t) => {
  const id = fc.stringMatching(/^[a-z0-9][a-z0-9-]{0,40}$/);
  const port = fc.integer({ min: 1, max: 65_535 });
  const path = fc.stringMatching(/^\/[!-~]{0,30}$/);
  const property = fc.property(id, port, path, (id, port, path) => {
    const found = [
      routeByHeader(head(['Host', `${id}-${port}.gw.test`], path)),
      routeByHeader(head(['Host', `${id}-${port}-x2qxvk-09d19c6ea`], path)),
      byUri(`/${id}/${port}${path}`),
    ];
    return found.every(
      (one) => typeof one === 'object' && one.id === id && one.port === port && one.path === path,
    );
  });
  t.doesNotThrow(holds(property));
});

t.test('any text gives a usable destination, or a problem that does not quote it', async (t) => {
  const unit = fc.constantFrom(...'/-.:?0a%\xff', '80', 'http://', 'x2qxvk', '09d19c6ea');
  const router = fc.constantFrom<Router>(routeByHeader, routeByUri);
  const property = fc.property(router, fc.string({ unit }), (route, text) => {
    const found = route(head(['Host', text], `/${text}`));
    if (typeof found === 'string') return !found.includes('09d19c6ea');
    return found.id !== '' && found.port >= 1 && found.port <= 65_535 && found.path[0] === '/';
  });
  t.doesNotThrow(holds(property, 20_000));
});

const proxies = new TrustedProxies();
const clientOf = (peer: string, ...lines: string[]) =>
  clientAddress(
    head(
      lines.flatMap((line) => ['X-Forwarded-For', line]),
      '/',
      peer,
    ),
    proxies,
  );

t.test('the client is the nearest address that is not a trusted proxy', async (t) => {
  t.equal(clientOf('203.0.113.1', '198.51.100.1'), '203.0.113.1');
  t.equal(clientOf('10.0.0.1', '192.0.2.9, 198.51.100.1', '10.0.0.2'), '198.51.100.1');
  t.equal(clientOf('10.0.0.1', '198.51.100.1:5000'), '198.51.100.1');
  t.equal(clientOf('10.0.0.1', '::ffff:c633:6401'), '198.51.100.1');
  t.equal(clientOf('10.0.0.1', '[2001:0DB8::0001]:443'), '2001:db8::1');
  t.equal(clientOf('10.0.0.1', '198.51.100.1, unknown'), '10.0.0.1');
});

t.test('a chain of trusted proxies is followed for 16 hops', async (t) => {
  t.equal(clientOf('10.0.0.1', `198.51.100.1${',10.0.0.2'.repeat(15)}`), '198.51.100.1');
  t.equal(clientOf('10.0.0.1', `198.51.100.1${',10.0.0.2'.repeat(16)}`), '10.0.0.2');
});

t.test('an IPv6 client is its /64', async (t) => {
  t.equal(networkOf('2001:db8::1'), networkOf('2001:db8:0:0:a:b:c:d'));
  t.not(networkOf('2001:db8::1'), networkOf('2001:db8:0:1::1'));
});

t.test('any forwarding header gives a short address', async (t) => {
  const item = fc.oneof(
    fc.ipV4(),
    fc.ipV6(),
    fc.string(),
    fc.string({ unit: fc.constantFrom(...'[]:%.1f') }),
  );
  const property = fc.property(fc.array(item), (items) =>
    /^[\da-f.:]{1,39}$/.test(networkOf(clientOf('::1', items.join(',')))),
  );
  t.doesNotThrow(holds(property, 3000));
});

t.test('failures are forgotten a minute after the first', async (t) => {
  let now = 1;
  const attempts = new Attempts(2, undefined, { now: () => now });
  attempts.record({ outcome: 'failed', key: 'k' });
  now += 59_000;
  t.notOk(attempts.isSpent('k'));
  attempts.record({ outcome: 'failed', key: 'k' });
  t.ok(attempts.isSpent('k'));
  now += 1001;
  t.notOk(attempts.isSpent('k'));
  attempts.record({ outcome: 'failed', key: 'k' });
  attempts.record({ outcome: 'failed', key: 'k' });
  t.ok(attempts.isSpent('k'), 'and a new minute begins');
});

t.test('only what a person will see is a navigation', async (t) => {
  const html = ['Accept', 'text/html,*/*'];
  t.ok(isNavigation(head(html)));
  t.ok(isNavigation(head(['Sec-Fetch-Mode', 'navigate'])));
  t.notOk(isNavigation(head([...html, 'Sec-Fetch-Dest', 'empty'])));
  t.notOk(isNavigation(head([...html, 'Upgrade', 'WebSocket'])));
  t.notOk(isNavigation(head(['Accept', 'text/html, image/gif, image/jpeg, */*; q=.2'])));
  t.notOk(isNavigation(head(['Accept', '*/*'])));
});
