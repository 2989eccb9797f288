import { chmodSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { parse } from 'smol-toml';
import t from 'tap';
import { EXAMPLES, initConfig } from '../../../control-plane/cli/init-config.ts';
import { loadConfig } from '../../../control-plane/config/load.ts';
import { configKeys } from '../../../control-plane/config/shape.ts';
import { getKey } from '../../../control-plane/config/sources.ts';
import { startCommand } from '../../support/programs.ts';
import { tempFolder } from '../../support/scope.ts';

const path = join(tempFolder(t), 'new folder', 'sandbox.toml');

t.test('every example and the skeleton load without a warning, and are private', async (t) => {
  for (const example of [undefined, ...Object.keys(EXAMPLES)]) {
    await initConfig(path, { example, force: true });
    t.same((await loadConfig(path, {})).warnings, [], example ?? 'skeleton');
  }
  t.equal(statSync(path).mode & 0o777, 0o600);
});

t.test('a file that others could read is private once it is replaced', async (t) => {
  writeFileSync(path, 'old');
  chmodSync(path, 0o644);
  await initConfig(path, { example: 'process', force: true });
  t.equal(statSync(path).mode & 0o777, 0o600);
});

t.test('the process example gets a key of its own each time', async (t) => {
  const keys = new Set();
  for (let count = 0; count < 2; count++) {
    await initConfig(path, { example: 'process', force: true });
    keys.add((await loadConfig(path, {})).config.server.api_key);
  }
  t.equal(keys.size, 2);
});

t.test('the skeleton has every key, ready to be uncommented', async (t) => {
  await initConfig(path, { force: true });
  const file = parse(readFileSync(path, 'utf8').replace(/^# (?=\[|[\w.]+ = )/gm, ''));
  t.same(
    configKeys().filter(([key]) => getKey(file, key) === undefined),
    [],
  );
});

t.test('the command keeps a file that exists', async (t) => {
  writeFileSync(path, 'mine');
  const program = startCommand(t, 'control-plane', ['init-config', path, '--example', 'k8s']);
  t.equal(await program.exited, 1);
  t.match(program.output(), /already exists. Add --force/);
  t.equal(readFileSync(path, 'utf8'), 'mine');
});
