/* global document */
// Puts what the API says on the page. Its text only ever becomes text nodes.

export const $ = (selector) => document.querySelector(selector);

const STATE_TONES = {
  Running: 'good',
  Failed: 'bad',
  Pending: 'warn',
  Pausing: 'warn',
  Resuming: 'warn',
};
const EVENT_TONES = {
  renewed: 'good',
  woken: 'good',
  resumed: 'good',
  suspended: 'warn',
  paused: 'warn',
  failed: 'bad',
  exited: 'bad',
  expired: 'bad',
  deleted: 'bad',
};
const NEXT = { suspend: 'until suspension', delete: 'until deletion', expire: 'until expiry' };
const UNITS = [
  ['d', 86_400],
  ['h', 3600],
  ['m', 60],
  ['s', 1],
];

export function showList({ items, pagination }, selectedId, now) {
  const body = $('tbody');
  const old = new Map([...body.rows].map((row) => [row.dataset.id, row]));
  // Rows are kept, not made afresh, so that a refresh costs no focus and swallows no click.
  const rows = items.map((sandbox) =>
    fillRow(old.get(sandbox.id) ?? newRow(sandbox.id), sandbox, now),
  );
  for (const row of rows) row.ariaCurrent = String(row.dataset.id === selectedId);
  if (rows.length !== old.size || rows.some((row, index) => row !== body.rows[index])) {
    body.replaceChildren(...rows);
  }
  const { page, totalPages, totalItems, hasNextPage } = pagination;
  $('#total').textContent = totalItems.toLocaleString();
  $('#empty').hidden = totalItems > 0;
  $('#pager').hidden = totalPages < 2;
  $('#page').textContent = `Page ${page} of ${totalPages}`;
  $('#newer').disabled = page === 1;
  $('#older').disabled = !hasNextPage;
}

/** `sandbox` is undefined for one that has gone, whose history may still be there. */
export function showDetail(id, sandbox, history) {
  $('#unselected').hidden = true;
  $('#detail').hidden = false;
  setText($('#detail-id'), id);
  const facts = Object.entries(
    sandbox ? factsOf(sandbox) : { State: history.length > 0 ? 'Gone' : 'Unknown' },
  );
  update(
    $('dl'),
    facts.flatMap(([name, text]) => (text ? [element('dt', name), element('dd', text)] : [])),
  );
  update($('#history'), history.toReversed().map(eventItem));

  $('#actions').hidden = sandbox === undefined;
  $('#renew button').disabled = !sandbox?.expiresAt;
  $('#pause').disabled = sandbox?.status.state !== 'Running';
  $('#resume').disabled = sandbox?.status.state !== 'Paused';
}

function newRow(id) {
  const choose = element('button', id.slice(0, 13));
  choose.title = id;
  const cells = [choose, element('span'), element('span'), element('span')];
  const row = element('tr', ...cells.map((main) => element('td', main, element('small'))));
  row.dataset.id = id;
  return row;
}

function fillRow(row, { status, metadata, image, nextTransition: next, lastActivity: last }, now) {
  const labels = Object.entries(metadata).map((pair) => pair.join('='));
  const texts = [
    [undefined, labels.join(' ') || image?.uri],
    [status.state, status.reason === 'IDLE_SUSPENDED' ? 'suspended when idle' : ''],
    next ? [span(Date.parse(next.at) - now), NEXT[next.action]] : ['No limit'],
    last ? [`${span(now - Date.parse(last.at))} ago`, `by ${last.source}`] : ['None'],
  ];
  texts.forEach(([main, note = ''], index) => {
    if (main !== undefined) setText(row.cells[index].firstChild, main);
    setText(row.cells[index].lastChild, note);
  });
  row.cells[1].firstChild.dataset.tone = STATE_TONES[status.state] ?? '';
  return row;
}

function factsOf({ status, image, snapshotId, createdAt, expiresAt, lifecycle = {} }) {
  const { renewalPolicy, activeTTLSeconds: active, retainedTTLSeconds: retained } = lifecycle;
  const onIdle = lifecycle.activeExpirationPolicy === 'Delete' ? 'Deleted' : 'Suspended';
  return {
    State: [status.state, status.message].filter(Boolean).join(': '),
    Image: image?.uri ?? snapshotId,
    Created: new Date(createdAt).toLocaleString(),
    Expires: expiresAt ? new Date(expiresAt).toLocaleString() : 'Never',
    'On access': renewalPolicy && `Lives ${span(renewalPolicy.extendSeconds * 1000)} longer`,
    'When idle': active && `${onIdle} after ${span(active * 1000)}`,
    Kept: retained && `${span(retained * 1000)} once suspended`,
  };
}

function eventItem({ at, type, cause, message }) {
  const date = new Date(at);
  const isToday = date.toDateString() === new Date().toDateString();
  const time = element('time', isToday ? date.toLocaleTimeString() : date.toLocaleString());
  const name = element('span', type.replace('-', ' '));
  name.dataset.tone = EVENT_TONES[type] ?? '';
  return element(
    'li',
    time,
    element('div', name, cause ? ` · ${cause}` : '', element('small', message ?? '')),
  );
}

/** The two largest units, such as `3h 20m`. */
function span(ms) {
  let left = Math.max(0, Math.round(ms / 1000));
  const parts = UNITS.map(([unit, seconds]) => {
    const count = Math.floor(left / seconds);
    left -= count * seconds;
    return count > 0 ? `${count}${unit}` : '';
  });
  const first = parts.findIndex(Boolean);
  return first < 0
    ? '0s'
    : parts
        .slice(first, first + 2)
        .join(' ')
        .trim();
}

function element(tag, ...children) {
  const node = document.createElement(tag);
  node.append(...children);
  return node;
}

// These two leave alone what has not changed, and so keep a selection of text.

function setText(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

function update(parent, children) {
  const text = children.map((child) => child.textContent).join('');
  if (parent.textContent !== text) parent.replaceChildren(...children);
}
