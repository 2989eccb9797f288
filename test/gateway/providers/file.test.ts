import { mkdirSync, renameSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import t from 'tap';
import { FileProvider } from '../../../gateway/providers/file.ts';
import { parseRoutesFile, RoutesFileError } from '../../../gateway/providers/routes-file.ts';
import { RouteTable } from '../../../gateway/routes/table.ts';
import { eventually } from '../../support/eventually.ts';
import { tempFolder, type Scope } from '../../support/scope.ts';
import { holds, recordingLog } from '../harness.ts';

const json = (...sandboxes: unknown[]) => JSON.stringify({ sandboxes }, null, 1);
const sandbox = (id: string, fields = {}) => ({ id, address: '127.0.0.1', ...fields });

async function follow(scope: Scope, path: string) {
  const { log, lines } = recordingLog();
  const [provider, table] = [new FileProvider(path, log), new RouteTable()];
  scope.teardown(() => provider.close());
  await provider.start(table);
  return {
    provider,
    table,
    lines,
    ids: () =>
      table
        .routes()
        .map(({ id }) => id)
        .join(),
  };
}

t.test('edits are followed, and a broken or missing file keeps the last good routes', async (t) => {
  const path = join(tempFolder(t), 'routes.json');
  writeFileSync(path, json(sandbox('a')));
  const { provider, ids, lines } = await follow(t, path);
  writeFileSync(path, json(sandbox('b')));
  await eventually('the edit', () => ids() === 'b');

  for (const damage of [() => writeFileSync(path, '{"sandboxes": ['), () => rmSync(path)]) {
    damage();
    await provider.catchUp();
    t.equal(ids(), 'b');
    t.ok(provider.staleness() > 0);
  }
  t.match(lines.join(''), /not valid JSON.*ENOENT/s);
  writeFileSync(path, json());
  await provider.catchUp();
  t.same([ids(), provider.staleness()], ['', 0]);
});

t.test("a ConfigMap's swapped link is followed", async (t) => {
  const folder = tempFolder(t);
  const publish = (id: string) => {
    mkdirSync(join(folder, id));
    writeFileSync(join(folder, id, 'routes.json'), json(sandbox(id)));
    symlinkSync(id, join(folder, 'next'));
    renameSync(join(folder, 'next'), join(folder, 'data'));
  };
  publish('a');
  const { ids } = await follow(t, join(folder, 'data/routes.json'));
  publish('b');
  await t.resolves(eventually('the swap', () => ids() === 'b'));
});

t.test('a file saved on Windows reads the same', async (t) => {
  const path = join(tempFolder(t), 'routes.json');
  const text = json(sandbox(' a ', { address: '[::1]', secureAccessToken: 'x ', note: 'mine' }));
  writeFileSync(path, `\uFEFF${text.replaceAll('\n', '\r\n')}`, 'utf16le');
  const { table } = await follow(t, path);
  t.has(table.routes(), [{ id: 'a', address: '::1', secureAccessToken: 'x' }]);
});

t.test('a mistake is named with its place, and no token is quoted', async (t) => {
  for (const [text, message] of [
    ['{\n"sandboxes": []\n"x": 1}', 'f, line 3: not valid JSON'],
    ['{"sandboxes": [{"secureAccessToken": s3cret}]}', 'not valid JSON'],
    ['{"sandboxes": [\n  // none yet\n]}', 'f, line 2: not valid JSON'],
    [' \n', 'f is empty'],
    ['[]', 'f: expected {"sandboxes"'],
    [json(null), 'sandboxes[0] must be an object'],
    [json(sandbox('a/b')), 'sandboxes[0].id must be'],
    [json(sandbox('a'), sandbox('a')), 'sandboxes[1].id repeats "a"'],
    [json(sandbox('a', { address: '10.0.0.1:80' })), 'sandboxes[0].address must be'],
    [json(sandbox('a', { address: '10.0.1' })), 'sandboxes[0].address must be'],
    [json(sandbox('a', { secureAccessToken: 7 })), 'secureAccessToken must be a string'],
    [json(sandbox('a', { secure_access_token: 's3cret' })), 'did you mean "secureAccessToken"'],
  ]) {
    const error = t.throws(() => parseRoutesFile(text, 'f'), { message });
    t.notMatch((error as Error).message, 's3cret');
  }
});

t.test('any text gives routes or an error that names the file', async (t) => {
  const field = fc.oneof(fc.jsonValue(), fc.domain(), fc.ipV6());
  const entry = fc.record(
    { id: field, address: field, secureAccessToken: field },
    { requiredKeys: [] },
  );
  const text = fc.oneof(
    fc.string(),
    fc.json(),
    fc.array(entry).map((all) => json(...all)),
  );
  const property = fc.property(text, (given) => {
    try {
      return parseRoutesFile(given, 'routes.json').every(({ id, address }) => id && address);
    } catch (error) {
      return error instanceof RoutesFileError && error.message.startsWith('routes.json');
    }
  });
  t.doesNotThrow(holds(property, 300));
});
