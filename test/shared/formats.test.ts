import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import t from 'tap';
import { parseBytes, parseCpu } from '../../control-plane/runtimes/quantity.ts';
import { parseIdlePausePolicy, parseIdlePolicy, PolicyError } from '../../shared/idle-policy.ts';
import { decodeIntent, encodeIntent } from '../../shared/intent.ts';
import { parseRedisDsn, redactDsn } from '../../shared/redis-dsn.ts';
import { authority, targetOf } from '../../shared/route.ts';
import { readTextFile } from '../../shared/text-file.ts';
import { parseTimestamp } from '../../shared/timestamp.ts';
import { tempFolder } from '../support/scope.ts';

const holds = (t, property) =>
  t.doesNotThrow(() => fc.assert(property, { seed: 7, numRuns: 2000 }));
const textOf = (...pieces: string[]) =>
  fc
    .array(fc.oneof(fc.constantFrom(...pieces), fc.string({ maxLength: 2 })), { maxLength: 8 })
    .map((parts) => parts.join(''));

t.test(
  'intents have the specified payload, and are read as Go and Python write them',
  async (t) => {
    const intent = { sandboxId: 's', observedAt: Date.UTC(2026, 2, 1), port: 80, requestUri: '/a' };
    t.equal(
      encodeIntent(intent),
      '{"sandbox_id":"s","observed_at":"2026-03-01T00:00:00.000Z","port":80,"request_uri":"/a"}',
    );
    for (const time of [
      '2026-03-01T00:00:00.000999999Z',
      '2026-03-01T08:00:00+08:00',
      '2026-03-01 00:00:00',
    ]) {
      t.strictSame(
        decodeIntent(JSON.stringify({ sandbox_id: 's', observed_at: time, port: null })),
        {
          sandboxId: 's',
          observedAt: intent.observedAt,
        },
      );
    }
    t.ok(encodeIntent({ ...intent, requestUri: '/'.repeat(30_000) }).length < 400);
    for (const junk of [
      '',
      'null',
      '[]',
      '{"sandbox_id":1}',
      '{"sandbox_id":"s","observed_at":5}',
    ]) {
      t.equal(decodeIntent(junk), undefined);
    }
  },
);

t.test('any payload gives an intent or nothing, and an intent comes back as it went', async (t) => {
  const value = fc.oneof(fc.jsonValue(), fc.constant('2026-03-01T00:00:00Z'));
  const near = fc.record({ sandbox_id: value, observed_at: value, port: value, wake: value });
  holds(
    t,
    fc.property(
      fc.oneof(
        fc.string(),
        near.map((fields) => JSON.stringify(fields)),
      ),
      (payload) => {
        const intent = decodeIntent(payload);
        return (
          intent === undefined ||
          (intent.sandboxId.length > 0 && Number.isFinite(intent.observedAt))
        );
      },
    ),
  );
  const intents = fc.record({
    sandboxId: fc.string({ unit: 'binary', minLength: 1 }),
    observedAt: fc.integer({ min: 0, max: 4e12 }),
    wake: fc.constant(true),
  });
  holds(
    t,
    fc.property(
      intents,
      (intent) => JSON.stringify(decodeIntent(encodeIntent(intent))) === JSON.stringify(intent),
    ),
  );
});

t.test('a time that does not exist is refused', async (t) => {
  for (const text of [
    '2026-02-30T00:00:00Z',
    '2026-01-01T24:00:00Z',
    '2026-01-01T00:00:00+25:00',
    '1 May 2026',
  ]) {
    t.equal(parseTimestamp(text), undefined, text);
  }
  const times = textOf('2026-01-01', 'T', '23:59:59', '.5', 'Z', '+01:00', '99');
  holds(
    t,
    fc.property(times, (text) => !Number.isNaN(parseTimestamp(text))),
  );
});

t.test('quantities are positive amounts or nothing', async (t) => {
  t.same(['500m', '1.5', ' 2 ', '.5'].map(parseCpu), [0.5, 1.5, 2, 0.5]);
  t.same(['1.5Gi', '512mi', '2G', '1kb', '64', '1 MiB'].map(parseBytes), [
    1.5 * 2 ** 30,
    2 ** 29,
    2e9,
    1000,
    64,
    2 ** 20,
  ]);
  for (const text of ['lots', '', '0', '-1', '1,5', 'Infinity', '0x10', '1ib']) {
    t.same([parseCpu(text), parseBytes(text)], [undefined, undefined], text);
  }
  holds(
    t,
    fc.property(textOf('1', '0', '99999999', '.', 'm', 'Gi', 'P', 'b'), (text) =>
      [parseCpu(text), parseBytes(text)].every(
        (n) => n === undefined || (n > 0 && Number.isFinite(n)),
      ),
    ),
  );
});

t.test('idle policies get their defaults, and a bad one names its field', async (t) => {
  const expected = {
    activeTTLSeconds: 30,
    activeExpirationPolicy: 'Retain',
    retainedExpirationPolicy: 'Delete',
    renewOnActivity: true,
    wakeOnAccess: true,
  };
  t.strictSame(
    parseIdlePolicy({ activeTTLSeconds: 30, activeExpirationPolicy: 'Suspend' }),
    expected,
  );
  t.strictSame(parseIdlePausePolicy({ idleTimeoutSeconds: 30, onIdle: 'pause' }), expected);
  t.throws(
    () => parseIdlePolicy({ activeTTLSeconds: 9 }),
    /lifecycle\.activeTTLSeconds must be .* 10/,
  );
  t.throws(
    () => parseIdlePolicy({ activeTtlSeconds: 30 }),
    /lifecycle\.activeTtlSeconds is not a known/,
  );
  t.throws(
    () => parseIdlePausePolicy({ idleTimeoutSeconds: 30 }),
    /both idleTimeoutSeconds and onIdle/,
  );
  t.throws(
    () => parseIdlePolicy({ activeTTLSeconds: 30, activeProbe: { port: 1, path: '/a b' } }),
    /activeProbe\.path/,
  );

  const keys = fc.constantFrom(...Object.keys(expected), 'activeProbe', 'retainedTTLSeconds');
  const values = fc.oneof(fc.jsonValue(), fc.nat(), fc.boolean(), fc.constant('Delete'));
  holds(
    t,
    fc.property(fc.dictionary(keys, values, { maxKeys: 2 }), (value) => {
      try {
        const policy = parseIdlePolicy(value);
        return JSON.stringify(parseIdlePolicy(policy)) === JSON.stringify(policy);
      } catch (error) {
        return error instanceof PolicyError;
      }
    }),
  );
});

t.test('Redis DSNs of every topology are read, and no message holds the password', async (t) => {
  t.has(parseRedisDsn('rediss://me:p%40s:s@w%@[::1]:7000/3'), {
    nodes: [{ host: '::1', port: 7000 }],
    tls: true,
    username: 'me',
    password: 'p@s:s@w%',
    db: 3,
  });
  t.has(parseRedisDsn('redis+sentinel://:pw@a,b:1/main/2?sentinel_password=s'), {
    nodes: [
      { host: 'a', port: 26_379 },
      { host: 'b', port: 1 },
    ],
    masterName: 'main',
    sentinelPassword: 's',
    db: 2,
  });
  t.has(parseRedisDsn('unix:///run/redis.sock?db=1'), { path: '/run/redis.sock', db: 1 });
  t.equal(redactDsn('redis+cluster://u:pw@a,b'), 'redis+cluster://a:6379,b:6379');
  t.throws(() => parseRedisDsn('redis://:1234?x@host'), /percent-encode/);

  const dsns = fc.tuple(
    fc.constantFrom('redis://', 'redis+sentinel://', 'http://'),
    textOf('/', '?', '#', '@', ':', '1'),
  );
  holds(
    t,
    fc.property(dsns, ([scheme, noise]) => {
      const dsn = `${scheme}:SECRET${noise}@host/0`;
      try {
        parseRedisDsn(dsn);
        return !redactDsn(dsn).includes('SECRET');
      } catch (error) {
        return error.message.startsWith('invalid Redis DSN') && !error.message.includes('SECRET');
      }
    }),
  );
});

t.test(
  'a route leads to its own port, a published one, or through execd, never to a denied one',
  async (t) => {
    const route = {
      id: 's',
      state: 'ready',
      address: '::1',
      instance: 'i',
      deniedPorts: [8080],
    } as const;
    t.same(targetOf(route, 80), { host: '::1', port: 80, pathPrefix: '', instance: 'i' });
    t.equal(targetOf(route, 8080), undefined);
    const published = { ...route, published: { ports: { 8080: 40_001 }, execdPort: 40_002 } };
    t.has(targetOf(published, 8080), { port: 40_001, pathPrefix: '' });
    t.has(targetOf(published, 3000), { port: 40_002, pathPrefix: '/proxy/3000' });
    t.equal(authority('::1', 80), '[::1]:80');
  },
);

t.test('text files load however they were saved, or say which line does not', async (t) => {
  const path = join(tempFolder(t), 'file');
  const windows = 'a = "é"\r\nb = 1\r\n';
  const utf16 = (text: string) => Buffer.from(text, 'utf16le');
  for (const bytes of [
    `\uFEFF${windows}`,
    utf16(`\uFEFF${windows}`),
    utf16(windows),
    utf16(`\uFEFF${windows}`).swap16(),
  ]) {
    writeFileSync(path, bytes);
    t.equal(await readTextFile(path), 'a = "é"\nb = 1\n');
  }
  writeFileSync(path, Buffer.from('a = 1\nb = "é"', 'latin1'));
  await t.rejects(readTextFile(path), /line 2: not valid UTF-8/);
});
