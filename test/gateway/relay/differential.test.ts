import { setImmediate as turn } from 'node:timers/promises';
import fc from 'fast-check';
import t from 'tap';
import { chunk, CHUNKED, get, lines, ok, scriptedSandbox } from '../../shared/forward/peer.ts';
import type { Message, Peer } from '../../shared/forward/peer.ts';
import { RELAYS, startRelay, type Relay } from './harness.ts';

const SEED = Number(process.env.SEED ?? 20_260_621);
const RUNS = Number(process.env.RUNS ?? 600);
t.setTimeout(RUNS * 500);

/** The first choice nine times in ten. */
const mostly = <T>(usual: fc.Arbitrary<T>, rare: fc.Arbitrary<T>) =>
  fc.oneof({ arbitrary: usual, weight: 9 }, { arbitrary: rare, weight: 1 });

const text = (units: string[], maxLength: number) =>
  fc.string({ unit: fc.constantFrom(...units), maxLength });

const header = fc
  .tuple(
    fc.constantFrom(
      ...['X-A', 'x-a', 'Set-Cookie', 'Cookie', 'Content-Disposition', 'Trailer', 'TE', 'Date'],
      ...['X-Forwarded-For', 'OpenSandbox-Wake', 'OPEN-SANDBOX-API-KEY', 'Keep-Alive', 'X-Hop'],
    ),
    text(['a', ' ', '\t', ',', ':', '"', '\xe9', '\xff', 'long'.repeat(30)], 6),
  )
  .map(([name, value]) => `${name}: ${value}`);

const troublesome = fc.constantFrom(
  ...['Connection: X-Hop, x-a', 'Connection: close', 'Connection: Upgrade\r\nUpgrade: h2c'],
  ...['Content-Length: 1\r\nContent-Length: 2', 'Content-Length: x', 'Transfer-Encoding: x'],
  ...['Host: twice', 'No colon', 'Space : a', ' folded', 'A: \x00', 'A: b\nC: d', 'A: b\rc'],
  ...['Expect: 100-continue', 'Expect: more', Array(45).fill('Many: 1').join('\r\n')],
  ...[Array(201).fill('Many: 1').join('\r\n'), `Huge: ${'a'.repeat(33_000)}`],
);

const headers = fc
  .tuple(fc.array(header, { maxLength: 5 }), mostly(fc.constant([]), fc.tuple(troublesome)))
  .map((lists) => lists.flat());

const data = text(['a', '\r', '\n', '\r\n\r\n', '0\r\n\r\n', '\xff', get(), 'x'.repeat(9000)], 8);

const chunked = fc
  .tuple(
    fc.array(data.filter(Boolean).map(chunk), { maxLength: 4 }),
    mostly(fc.constantFrom('0', '0;a=b', '000'), fc.constantFrom('z', '0 0', '1\r\nab', '-1')),
    fc.array(header, { maxLength: 2 }),
  )
  .map(([chunks, last, trailers]) => [CHUNKED, chunks.join('') + lines(last, ...trailers)]);

const framed = fc.oneof(
  data.map((body) => [`Content-Length: ${body.length}`, body]),
  chunked,
);

const request = fc
  .tuple(
    fc.constantFrom('GET', 'POST', 'PUT', 'HEAD', 'OPTIONS', 'PROPFIND', 'LIST'),
    mostly(
      fc.constantFrom('/', '/a%2f?b'),
      fc.constantFrom('*', 'http://a/b', 'a', '/\xe9', '/\t'),
    ),
    mostly(fc.constant('HTTP/1.1'), fc.constantFrom('HTTP/1.0', 'HTTP/1.2', 'HTTP/2.0')),
    headers,
    fc.oneof(fc.constant(['X-Body: none', '']), framed),
  )
  .map(([method, url, version, fields, [framing, body]]) => {
    return lines(`${method} ${url} ${version}`, 'Host: gw.test', ...fields, framing) + body;
  });

const response = fc
  .tuple(
    mostly(
      fc.constant(''),
      fc.constantFrom(lines('HTTP/1.1 100 Go'), lines('HTTP/1.1 103 ', 'A: b')),
    ),
    mostly(
      fc.constantFrom('HTTP/1.1 200 OK', 'HTTP/1.1 404 ', 'HTTP/1.1 500 \xe9 a', 'HTTP/1.0 200 OK'),
      fc.constantFrom(
        'HTTP/1.1 204 No',
        'HTTP/1.1 304 Same',
        'HTTP/1.1 200',
        'HTTP/1.1 20 OK',
        'ICY',
      ),
    ),
    headers,
    mostly(
      framed,
      data.map((body) => ['X-Body: until close', body]),
    ),
    mostly(fc.constant(0), fc.integer({ min: 1, max: 12 })),
  )
  .map(([interim, line, fields, [framing, body], missing]) => {
    const whole = interim + lines(line, ...fields, framing) + body;
    return whole.slice(0, whole.length - missing);
  });

/** Where to split, as thousandths of the length; or, if negative, as bytes before the end. */
const cuts = fc.array(fc.integer({ min: -8, max: 1000 }), { maxLength: 5 });

async function sendInPieces(peer: Peer, bytes: string, at: number[]): Promise<void> {
  const ends = at.map((cut) =>
    cut < 0 ? bytes.length + cut : Math.floor((bytes.length * cut) / 1000),
  );
  let start = 0;
  for (const end of [...ends.filter((end) => end > 0).toSorted((a, b) => a - b), bytes.length]) {
    peer.send(bytes.slice(start, (start = end)));
    // One turn for the bytes to be written, and one for the relay to read them.
    await turn().then(() => turn());
  }
}

/** All of a message but what is for each hop to choose. A refusal's wording may differ. */
function meaning({ line, headers, body, trailers, values }: Message) {
  if (body.startsWith('OpenSandbox Ingress')) return { line };
  const ours = values('reverse-proxy-server-powerby').length === 0 && line.startsWith('HTTP/');
  const ignored = ours ? /^(connection|content-length|date):/i : /^(connection|content-length):/i;
  const kept = headers.filter((field) => !ignored.test(field));
  return { line, headers: kept.map((field) => field.replace(/^host:/, 'Host:')), body, trailers };
}

let script = { response: '', cuts: [0], seen: [] as unknown[] };
const sandbox = await scriptedSandbox(t, async (origin) => {
  const { response, cuts, seen } = script;
  const message = await origin.message();
  seen.push(meaning(message));
  if (message.line.includes('/next')) origin.send(ok('next', 'Connection: close'));
  else await sendInPieces(origin, response, cuts);
  origin.socket.end();
});

/** What the two ends see of one exchange, and of a plain one pipelined behind it. */
async function observe(
  relay: Relay,
  sent: string,
  sentCuts: number[],
  reply: string,
  replyCuts: number[],
) {
  script = { response: reply, cuts: replyCuts, seen: [] };
  const client = relay.connect();
  const heard: unknown[] = [];
  await sendInPieces(client, sent + get('/next', 'Connection: close'), sentCuts);
  try {
    let head;
    while ((head = await client.head()).status < 200) heard.push(meaning(head));
    const bodiless = sent.startsWith('HEAD') && head.values('x-content-type-options').length === 0;
    if (sent.startsWith('HEAD') && !bodiless) heard.push({ line: head.line });
    else {
      heard.push(meaning(bodiless ? head : await client.bodyOf(head)));
      heard.push((await client.rest()).endsWith('next') ? 'next served' : 'closed');
    }
  } catch (error) {
    if (!client.ended) throw error;
    heard.push('broken off');
  }
  client.socket.resetAndDestroy();
  while (relay.open() > 0) await turn();
  return { heard, seen: script.seen };
}

t.test('both paths treat generated exchanges alike, however they are split', async (t) => {
  let instance = 0;
  const [fast, standard] = await Promise.all(
    RELAYS.map((relay) =>
      // An instance for each request, so that none finds a connection that the sandbox is closing.
      startRelay(t, {
        relay,
        decide: (_, pass) => pass({ port: sandbox.port, instance: `${instance++}` }),
      }),
    ),
  );
  const exchanges = fc.sample(fc.tuple(request, cuts, response, cuts), {
    seed: SEED,
    numRuns: RUNS,
  });
  for (const [index, exchange] of exchanges.entries()) {
    const [a, b] = [await observe(fast, ...exchange), await observe(standard, ...exchange)];
    if (JSON.stringify(a) === JSON.stringify(b)) continue;
    t.same(
      a,
      b,
      `seed ${SEED}, exchange ${index}: ${JSON.stringify(exchange).replace(/(.)\1{99,}/g, '$1…')}`,
    );
  }
  for (const status of [200, 204, 400, 431, 502]) {
    t.ok(fast.statuses.includes(status), `some exchanges end in ${status}`);
  }
});
