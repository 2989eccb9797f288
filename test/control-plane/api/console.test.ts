import { once } from 'node:events';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import type { Page } from 'playwright-core';
import t from 'tap';
import { requireBrowser } from '../../support/browser.ts';
import { API_KEY, renewalToml, startServer } from '../../support/control-plane.ts';
import { eventually } from '../../support/eventually.ts';
import { freePort } from '../../support/ports.ts';

const launchBrowser = requireBrowser();
// With the proxy route open to all, nothing but the browser's own rules keeps pages from the console.
const toml = `server.proxy_requires_api_key = false\n${renewalToml(undefined)}`;
const [server, browser] = await Promise.all([startServer(t, { toml }), launchBrowser(t)]);
const context = await browser.newContext();
const outside: string[] = [];
context.on('request', (request) => {
  if (/^https?:\/\/(?!127\.0\.0\.1:)/.test(request.url())) outside.push(request.url());
});

/** Tries each way in which a page could come by the key or use the console, and shows the results. */
const NOSY_PAGE = `<!doctype html><title>nosy</title><body><script type="module">
  const attempt = async (action) => { try { return String(await action()); } catch (error) { return error.name; } };
  const frame = document.body.appendChild(Object.assign(document.createElement('iframe'), { src: '/console' }));
  await new Promise((loaded) => (frame.onload = loaded));
  const popup = open('/console');
  const results = {
    origin,
    opener: await attempt(() => opener),
    referrer: document.referrer,
    cookie: await attempt(() => document.cookie),
    storage: await attempt(() => JSON.stringify([localStorage, sessionStorage])),
    frame: await attempt(() => frame.contentWindow.document.title),
    popup: await attempt(() => popup.document.title),
    worker: await attempt(() => navigator.serviceWorker.register('worker.js', { scope: '/' })),
    list: await attempt(async () => (await fetch('/v1/sandboxes', { credentials: 'include' })).status),
    ownFile: await attempt(async () => (await fetch('worker.js')).status),
  };
  document.body.append(Object.assign(document.createElement('pre'), { textContent: JSON.stringify(results) }));
</script>`;

const appPort = await freePort();
const app = `require('http').createServer(({ url }, response) => {
  const isScript = url.endsWith('.js');
  response.writeHead(200, {
    'Content-Type': isScript ? 'text/javascript' : 'text/html',
    'Service-Worker-Allowed': '/',
    'Cross-Origin-Opener-Policy': 'same-origin',
    'Content-Security-Policy': 'sandbox allow-same-origin allow-scripts allow-popups',
  }).end(isScript ? '' : process.env.PAGE);
}).listen(${appPort}, '127.0.0.1', () => console.log('up'))`;
const nosy = await server.create({
  image: { uri: '<img/src=x/onerror=alert(1)>' },
  entrypoint: [process.execPath, '-e', app],
  env: { PAGE: NOSY_PAGE },
  timeout: 600,
  extensions: { 'access.renew.extend.seconds': '900' },
});

const page = await context.newPage();
const errors: string[] = [];
page.on('pageerror', (error) => errors.push(error.message));
const button = (name: string) => page.getByRole('button', { name, exact: true });
const rowOf = (id: string) => page.locator(`tr[data-id="${id}"]`);

async function unlock(key: string) {
  await page.getByLabel('API key').fill(key);
  await button('Unlock').click();
}

async function choose(id: string) {
  await rowOf(id).click();
  await page.getByRole('heading', { name: id }).waitFor();
}

t.test('the console shows nothing without the right key', async (t) => {
  await page.goto(`${server.url}/console`);
  await unlock('wrong');
  await page.getByRole('alert').getByText('not valid').waitFor();
  t.equal(await page.locator('tbody tr').count(), 0);
  await unlock(API_KEY);
  await rowOf(nosy.id).waitFor();
  t.match(
    await rowOf(nosy.id).innerText(),
    /<img\/src=x[^]*Running[^]*\dm[^]*until expiry[^]*None/,
  );
});

t.test('it renews, pauses, resumes and deletes, and tells the history', async (t) => {
  const { id, expiresAt } = await server.create({ timeout: 600 });
  await choose(id);
  await button('Renew').click();
  await page.locator('#history').getByText('renewed').waitFor();
  t.equal(Date.parse((await server.get(id)).expiresAt) - Date.parse(expiresAt), 30 * 60_000);
  await button('Pause').click();
  await rowOf(id).getByText('Paused').waitFor();
  await button('Resume').click();
  await rowOf(id).getByText('Running').waitFor();
  page.once('dialog', (dialog) => dialog.accept());
  await button('Delete').click();
  await page.getByText('Gone', { exact: true }).waitFor();
  t.equal(await server.state(id), 'gone');
  t.match(
    await page.locator('#history').innerText(),
    /deleted[^]*resumed[^]*paused[^]*renewed[^]*created/,
  );
});

t.test("a sandbox's page that it opens cannot come by the key or use the console", async (t) => {
  await eventually('the app', async () =>
    (await server.call('GET', `/v1/sandboxes/${nosy.id}/diagnostics/logs`)).body.includes('up'),
  );
  await choose(nosy.id);
  await page.getByLabel('Port').fill(`${appPort}`);
  const opening = context.waitForEvent('page');
  await button('Open').click();
  const opened = await opening;
  const resultsOf = async (tab: Page) => JSON.parse(await tab.locator('pre').innerText());
  const denied = 'SecurityError';
  const expected = {
    origin: 'null',
    opener: 'null',
    referrer: '',
    cookie: denied,
    storage: denied,
    frame: denied,
    popup: denied,
    worker: denied,
    list: '401',
    ownFile: '200',
  };
  t.strictSame(await resultsOf(opened), expected);
  t.match(opened.url(), `${server.url}/sandboxes/${nosy.id}/proxy/${appPort}~`);
  t.notMatch(opened.url(), API_KEY);

  await opened.goto(`${server.url}/sandboxes/${nosy.id}/proxy/${appPort}/`);
  t.strictSame(await resultsOf(opened), expected, 'nor when it is opened by its plain address');
  t.same(await context.storageState(), { cookies: [], origins: [] });
  t.equal(await page.evaluate('sessionStorage.length + document.querySelector("#key").value'), '0');
  for (const tab of context.pages()) if (tab !== page) await tab.close();
});

t.test('its plot and list follow that traffic', async (t) => {
  await page.locator('#renewal-count', { hasText: /^[1-9]/ }).waitFor();
  await rowOf(nosy.id).getByText('by proxy').waitFor();
  t.match(await page.locator('#intent-count').innerText(), /^[1-9]/);
  t.match(await page.locator('#plot .renewals').getAttribute('d'), /^M[\d. ]+L/);
});

t.test('no other site can frame it, and a reload forgets the key', async (t) => {
  const site = createServer((_request, response) =>
    response
      .setHeader('Content-Type', 'text/html')
      .end(`<iframe src="${server.url}/console"></iframe>`),
  ).listen(0, '127.0.0.1');
  t.teardown(() => site.close().closeAllConnections());
  await once(site, 'listening');
  await page.reload();
  t.same(
    [await page.getByLabel('API key').isVisible(), await page.locator('tbody tr').count()],
    [true, 0],
  );
  await page.goto(`http://127.0.0.1:${(site.address() as AddressInfo).port}`);
  t.match(
    page.frames().map((frame) => frame.url()),
    [/^http/, /^chrome-error:/],
  );
});

t.test('both API references render, and no page has asked another host for anything', async (t) => {
  for (const path of ['/docs', '/redoc']) {
    await page.goto(server.url + path);
    await page
      .getByText('Create a sandbox')
      .locator('visible=true')
      .first()
      .waitFor({ timeout: 90_000 });
  }
  t.same(outside, []);
  t.same(errors, []);
});
