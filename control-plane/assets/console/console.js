/* global AbortSignal, URLSearchParams, confirm, document, fetch, location, setTimeout, window */
import { plot } from './plot.js';
import { $, showDetail, showList } from './view.js';

const REFRESH_MS = 1000;
const TIMEOUT_MS = 30_000;
const PAGE_SIZE = 25;

/** Never in a cookie, a URL or storage, where another page of this host could come by it. */
let key;
let page = 1;
let selectedId;
/** The server's clock less ours, so that a wrong clock here does not bend the time left. */
let clockOffsetMs = 0;
let latestRefresh = 0;
let noticeIsOfRefresh = false;

async function call(method, path, body) {
  const response = await fetch(path, {
    method,
    headers: { 'OPEN-SANDBOX-API-KEY': key, 'Content-Type': 'application/json' },
    body: JSON.stringify(body),
    cache: 'no-store',
    redirect: 'error',
    signal: AbortSignal.timeout(TIMEOUT_MS),
  }).catch(() => Promise.reject(new Error('The server cannot be reached.')));
  // `Date` has whole seconds, so a small difference means nothing.
  const offset = Date.parse(response.headers.get('Date')) - Date.now();
  clockOffsetMs = Math.abs(offset) > 3000 ? offset : 0;
  const isJson = response.headers.get('Content-Type')?.includes('json');
  const content = await (isJson ? response.json() : response.text());
  if (response.ok) return content;
  throw Object.assign(new Error(content.message ?? `The server answered ${response.status}.`), {
    status: response.status,
  });
}

const pathOf = (id) => `v1/sandboxes/${encodeURIComponent(id)}`;
const unlessGone = (error) => (error.status === 404 ? undefined : Promise.reject(error));

async function refresh() {
  const turn = ++latestRefresh;
  const id = selectedId;
  const state = $('#state').value;
  const query = new URLSearchParams({ page, pageSize: PAGE_SIZE, ...(state && { state }) });
  const [list, metrics, sandbox, history] = await Promise.all([
    call('GET', `v1/sandboxes?${query}`),
    call('GET', 'metrics'),
    id && call('GET', pathOf(id)).catch(unlessGone),
    id && call('GET', `${pathOf(id)}/history`).catch(unlessGone),
  ]);
  if (turn !== latestRefresh) return;
  page = Math.max(1, Math.min(page, list.pagination.totalPages));
  showList(list, id, Date.now() + clockOffsetMs);
  plot(metrics);
  if (id) showDetail(id, sandbox, history?.items ?? []);
}

/** A failed refresh is shown until one succeeds. A failed action stays until the next action. */
async function keepFresh() {
  try {
    if (!document.hidden) await refresh();
    if (noticeIsOfRefresh) notify('');
  } catch (error) {
    notify(error.message, true);
  }
  setTimeout(keepFresh, REFRESH_MS);
}

function notify(text, isOfRefresh = false) {
  noticeIsOfRefresh = isOfRefresh;
  $('#notice').textContent = text;
  $('#notice').hidden = text === '';
}

function on(selector, type, action) {
  $(selector).addEventListener(type, async (event) => {
    if (type === 'submit') event.preventDefault();
    notify('');
    try {
      await action(event);
      await refresh();
    } catch (error) {
      notify(error.message);
    }
  });
}

/** Acts on the sandbox that is on show, which a slow refresh may keep behind the one chosen. */
function onAction(selector, type, action) {
  on(selector, type, async () => {
    const id = $('#detail-id').textContent;
    $('#actions').disabled = true;
    await action(pathOf(id), id).finally(() => ($('#actions').disabled = false));
  });
}

on('#unlock', 'submit', async () => {
  key = $('#key').value.trim();
  $('#key').value = '';
  if (/[^ -~]/.test(key)) throw new Error('An API key has only ASCII characters.');
  // Unlike a list, this answers while the runtime is away.
  await call('GET', 'metrics');
  if ($('#unlock').hidden) return;
  $('#unlock').hidden = true;
  $('main').hidden = $('#lock').hidden = false;
  setTimeout(keepFresh, REFRESH_MS);
});
$('#lock').addEventListener('click', () => location.reload());

on('tbody', 'click', ({ target }) => (selectedId = target.closest('tr')?.dataset.id ?? selectedId));
on('#find', 'submit', () => (selectedId = $('#find-id').value.trim()));
on('#state', 'change', () => (page = 1));
on('#newer', 'click', () => page--);
on('#older', 'click', () => page++);

onAction('#open', 'submit', async (path) => {
  const { url } = await call('POST', `${path}/links`, { port: $('#port').valueAsNumber });
  window.open(url, '_blank', 'noopener,noreferrer');
});
onAction('#renew', 'submit', async (path) => {
  // A renew may shorten a life, so this adds to the expiry as it is now.
  const { expiresAt } = await call('GET', path);
  const later = new Date(Date.parse(expiresAt) + $('#minutes').valueAsNumber * 60_000);
  await call('POST', `${path}/renew-expiration`, { expiresAt: later });
});
onAction('#pause', 'click', (path) => call('POST', `${path}/pause`));
onAction('#resume', 'click', (path) => call('POST', `${path}/resume`));
onAction('#delete', 'click', async (path, id) => {
  if (confirm(`Delete sandbox ${id} and its files?`)) await call('DELETE', path);
});
