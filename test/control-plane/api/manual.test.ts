import { readdirSync } from 'node:fs';
import { basename, join } from 'node:path';
import t from 'tap';
import { parseConfig } from '../../../control-plane/config/load.ts';
import { configKeys } from '../../../control-plane/config/shape.ts';
import { VARIABLES } from '../../../control-plane/config/sources.ts';
import { renewalToml, startServer } from '../../support/control-plane.ts';
import { freePort } from '../../support/ports.ts';
import { readPage, rowsUnder } from '../../support/manual.ts';
import { ROOT } from '../../support/programs.ts';

t.test('the manual lists every config key, with its default and its meaning', async (t) => {
  const expected = configKeys().map(([key, { default: value, description, anyOf }]) => {
    const words = anyOf?.map((word: { const: string }) => `\`"${word.const}"\``).join(', ');
    const shown =
      Array.isArray(value) && value.length > 0 ? value.join(', ') : `\`${JSON.stringify(value)}\``;
    return [
      `\`${key}\``,
      value === undefined ? '' : shown,
      words ? `${description}: ${words}` : description,
    ];
  });
  const listed = rowsUnder('Keys', 'server-config.md').map((row) =>
    row.map((cell) => cell.replaceAll('\\_', '_')),
  );
  t.same(listed, expected);
});

t.test('the manual lists every variable that sets a key', async (t) => {
  const listed = rowsUnder('Environment', 'server-config.md').map(
    ([name, key]) => `${name} ${key}`,
  );
  for (const [name, { key }] of Object.entries(VARIABLES)) {
    t.ok(
      listed.some((row) => row.startsWith(`\`${name}\` \`${key}\``)),
      name,
    );
  }
});

t.test("the manual's example files load without a warning", async (t) => {
  const examples = [...readPage('server-config.md').matchAll(/```toml\n([^`]*)```/g)];
  t.ok(examples.length > 0);
  for (const [, toml] of examples) t.same(parseConfig(toml!).warnings, []);
});

t.test('the manual lists every error code, with its status', async (t) => {
  const folder = join(ROOT, 'control-plane');
  const codes = new Set<string>();
  for (const file of readdirSync(folder, { recursive: true, encoding: 'utf8' })) {
    if (basename(file) !== 'errors.ts') continue;
    for (const [name, table] of Object.entries(await import(join(folder, file)))) {
      if (!name.endsWith('_ERRORS')) continue;
      for (const [code, status] of Object.entries(table as object))
        codes.add(`\`${code}\` ${status}`);
    }
  }
  const listed = rowsUnder('Errors', 'api.md').map(([code, status]) => `${code} ${status}`);
  t.same(listed.toSorted(), [...codes].toSorted());
});

t.test('the manual lists every metric, with its labels', async (t) => {
  // The queue's gauges need Redis to be configured, but not to answer.
  const toml = renewalToml(`redis://127.0.0.1:${await freePort()}/0`);
  const server = await startServer(t, { toml });
  // Some series begin with their first event: an SDK's report, and any request.
  const report = { eventType: 'sandbox.create', createDurationMs: 1, success: true };
  await server.call('POST', '/v1/metrics/events', report);
  const scrape: string = (await server.call('GET', '/metrics')).body;

  const exported = [...scrape.matchAll(/^# TYPE (\w+)/gm)].map(([, name]) => {
    // A histogram's count has its labels, without the `le` of its buckets.
    const [, pairs = ''] = new RegExp(`^${name}(?:_count)?\\{(.*)\\}`, 'm').exec(scrape) ?? [];
    const labels = [...pairs.matchAll(/(\w+)="/g)].map(([, label]) => `\`${label}\``);
    return `\`${name.replace('opensandbox_server_', '')}\` ${labels.join(', ')}`;
  });
  const listed = rowsUnder('Metrics and readiness', 'operations.md').map(
    ([name, labels]) => `${name} ${labels}`,
  );
  t.same(listed.toSorted(), exported.toSorted());
});
