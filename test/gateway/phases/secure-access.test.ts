import t from 'tap';
import { signRoute } from '../../../shared/signature.ts';
import { BROWSER, call, embeddedGateway, ready, startApp, stopped, times } from '../harness.ts';

const app = await startApp(t);
const KEYS = '--secure-access-keys=a=c2VjcmV0';
const SECURE = { secureAccessToken: 'sesame' };
const token = (value: string) => ({ 'OpenSandbox-Secure-Access': value });
const from = (address: string) => ({ 'X-Forwarded-For': address });

function link(id: string, expiresSeconds = 4e9, separator = '-', secret = 'secret') {
  const key = { keyId: 'a', secret: Buffer.from(secret) };
  const { expires, signature } = signRoute(key, id, app.port, expiresSeconds);
  return [id, app.port, expires, signature].join(separator);
}
const forged = (id: string, guess: number) => link(id, 4e9, '-', `guess ${guess}`);

t.test('a secure sandbox takes its token or a valid signature', async (t) => {
  const gateway = await embeddedGateway(t, [ready('sb', SECURE), ready('open')], [KEYS]);
  const plain = `sb-${app.port}`;
  for (const [to, headers, problem] of [
    [plain, token('sesame'), undefined],
    [link('sb'), {}, undefined],
    [forged('sb', 1), token('sesame'), undefined],
    [link('open', 1), token('wrong'), undefined],
    [plain, {}, 'signature required for this sandbox'],
    [plain, token('wrong'), 'secure access header mismatch'],
    [link('sb'), token(''), 'secure access header mismatch'],
    [link('sb', 1), {}, 'access expired'],
    [link('sb').replace(/a$/, 'b'), {}, 'unauthorized: unknown signed_key_id'],
    [forged('sb', 1), {}, 'unauthorized: signature mismatch'],
    [link('open').replace('open', 'sb'), {}, 'unauthorized: signature mismatch'],
  ] as const) {
    const expected = problem
      ? { status: 401, body: `OpenSandbox Ingress: signature: ${problem}\n` }
      : { status: 200 };
    t.has(await call(gateway, { to, headers }), expected, `${to} ${problem}`);
  }
  const page = await call(gateway, { to: link('sb', 1), headers: BROWSER });
  t.match(page.body, '<h1>This link has expired</h1>');
});

t.test('a link that has worked still expires', async (t) => {
  const gateway = await embeddedGateway(t, [ready('sb', SECURE)], [KEYS]);
  t.has(await call(gateway, { to: link('sb') }), { status: 200 });
  t.capture(Date, 'now', () => 5e12);
  t.match(await call(gateway, { to: link('sb') }), { status: 401, body: 'access expired' });
});

t.test('without keys, a signed route cannot be checked', async (t) => {
  const gateway = await embeddedGateway(t, [ready('sb', SECURE)]);
  t.match(await call(gateway, { to: link('sb') }), { status: 503, body: 'not configured' });
});

t.test('in URI mode, two segments are removed only when they are a valid signature', async (t) => {
  const gateway = await embeddedGateway(
    t,
    [ready('s1', SECURE), ready('open')],
    [KEYS, '-mode=uri'],
  );
  const got = async (path: string, headers = {}) => (await call(gateway, { path, headers })).body;
  const lookAlike = '/abc/1234abcda/file';
  t.equal(await got(`/s1/${app.port}${lookAlike}`, token('sesame')), lookAlike);
  t.equal(await got(`/${link('s1', 4e9, '/')}/file?q`), '/file?q');
  t.equal(await got(`/${link('s1', 4e9, '/')}`, token('sesame')), '/');
  t.match(await got(`/${link('open', 4e9, '/')}/file`), /^\/\w+\/\w{9}\/file$/);
});

t.test('strangers learn nothing of the state, and wake nothing', async (t) => {
  const asleep = stopped('b', 'suspended', { ...SECURE, wakeOnAccess: true });
  const gateway = await embeddedGateway(t, [stopped('a', 'paused', SECURE), asleep]);
  t.has(await call(gateway, { to: 'a-80' }), { status: 401 });
  t.has(await call(gateway, { to: 'b-80' }), { status: 401 });
  t.has(await call(gateway, { to: 'a-80', headers: token('sesame') }), { status: 503 });
  t.same(gateway.intents, []);
});

t.test('a client that keeps guessing is cut off, and rightful users are not', async (t) => {
  const routes = [ready('sb', SECURE), ready('other', SECURE)];
  const gateway = await embeddedGateway(t, routes, [KEYS, '--max-auth-failures=5']);
  const status = async (to: string, headers: Record<string, string>) =>
    (await call(gateway, { to, headers })).status;
  const guesser = from('2001:db8::1');
  t.equal(await status(link('sb'), guesser), 200);

  const guesses = await times(12, (n) => status(forged('sb', n), from(`2001:db8::${n + 1}`)));
  t.same(guesses.sort(), [...Array(5).fill(401), ...Array(7).fill(429)]);
  t.equal(await status(link('sb', 5e9), guesser), 429, 'a lucky guess is not even checked');

  t.equal(await status(link('sb'), guesser), 200, 'a link in use at that address');
  t.equal(await status(`sb-${app.port}`, { ...guesser, ...token('sesame') }), 200, 'the token');
  t.equal(await status(link('sb', 5e9), from('2001:db8:1::1')), 200, 'another address');
  t.equal(await status(link('other'), guesser), 200, 'another sandbox');
});

t.test('wrong tokens are capped too, apart from signatures', async (t) => {
  const gateway = await embeddedGateway(t, [ready('sb', SECURE)], [KEYS, '--max-auth-failures=1']);
  const wrong = { to: `sb-${app.port}`, headers: token('wrong') };
  t.has(await call(gateway, wrong), { status: 401 });
  t.has(await call(gateway, wrong), { status: 429, headers: { 'retry-after': '60' } });
  t.has(await call(gateway, { to: link('sb') }), { status: 200 });
});

t.test('an untrusted peer cannot escape the cap by naming other addresses', async (t) => {
  const args = [KEYS, '--max-auth-failures=1', '--trusted-proxies='];
  const gateway = await embeddedGateway(t, [ready('sb', SECURE)], args);
  t.has(await call(gateway, { to: forged('sb', 1), headers: from('192.0.2.1') }), { status: 401 });
  t.has(await call(gateway, { to: forged('sb', 2), headers: from('192.0.2.2') }), { status: 429 });
});
