import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { requireProgram } from '../../support/components.ts';
import { eventually } from '../../support/eventually.ts';
import { freePort } from '../../support/ports.ts';
import { startCommand } from '../../support/programs.ts';
import { startRedis } from '../../support/redis.ts';
import { tempFolder, type Scope } from '../../support/scope.ts';
import { rawRequest } from '../api/raw-request.ts';

requireProgram('redis-server');

/** The config is found through `SANDBOX_CONFIG_PATH`. */
function run(scope: Scope, args: string[], toml: string) {
  const home = tempFolder(scope);
  const path = join(home, 'server.toml');
  writeFileSync(path, toml);
  return {
    home,
    path,
    ...startCommand(scope, 'control-plane', args, {
      env: { HOME: home, SANDBOX_CONFIG_PATH: path },
    }),
  };
}

const local = (key: string, port = 0) =>
  `runtime.type = "process"\nserver.port = ${port}\nserver.api_key = "${key}"\n`;
const statusWith = async (port: number, key: string, path = '/v1/sandboxes') =>
  (await rawRequest(port, path, { headers: { 'open-sandbox-api-key': key } })).status;

t.jobs = 2;

t.test('a wrong option exits 2, and is named', async (t) => {
  const program = run(t, ['--confg', 'x'], '');
  t.equal(await program.exited, 2);
  t.match(program.output(), /--confg[^]*--config/);
});

t.test('a wrong config exits 1 with its place, and without a stack', async (t) => {
  const program = run(t, [], `${local('k')}server.backlog = "many"`);
  t.equal(await program.exited, 1);
  t.match(
    program.output(),
    /^opensandbox-server: .*server.toml, line 4: server.backlog must be .*\n$/,
  );
});

t.test('without a key the server does not start', async (t) => {
  const program = run(t, [], 'runtime.type = "docker"');
  t.equal(await program.exited, 1);
  t.match(program.output(), /api_key is empty.*OPENSANDBOX_INSECURE_SERVER=YES/);
});

t.test('check tries the store and Redis, and says how to mend what fails', async (t) => {
  const redis = await startRedis(t, ['--requirepass', 'hunter2']);
  const check = (password: string) =>
    run(
      t,
      ['check'],
      `${local('k')}server.prot = 1\n[renew_intent]\nenabled = true\nredis = { enabled = true, dsn = "redis://:${password}@127.0.0.1:${redis.port}" }`,
    );
  const [good, bad] = [check('hunter2'), check('hunter3')];
  t.same([await good.exited, await bad.exited], [0, 1]);
  t.match(good.output(), /ok +config[^]*warn .*server.prot[^]*ok +store[^]*ok +Redis/i);
  t.match(bad.output(), /FAIL Redis .*WRONGPASS.*\n +To mend it: .*password/);
  t.notMatch(good.output() + bad.output(), /hunter/);
});

t.test('--reload takes up a changed config, and outlives a broken one', async (t) => {
  const port = await freePort();
  const program = run(t, ['--reload'], `${local('first', port)}colour = 1`);
  await program.waitFor(/"level":"warn".*colour is not a known key[^]*"msg":"listening"/);
  writeFileSync(program.path, 'not toml');
  await program.waitFor(/not valid TOML.*the changed config is not used/);
  t.equal(await statusWith(port, 'first'), 200);
  writeFileSync(program.path, local('second', port));
  await eventually('the new key', async () => (await statusWith(port, 'second')) === 200);
  t.equal(await statusWith(port, 'first'), 401);

  const rival = run(t, [], local('k', port));
  t.equal(await rival.exited, 1);
  t.match(rival.output(), /cannot listen .*EADDRINUSE.*server.port/);
  t.equal(await program.stop(), 0);
});

t.test('logs go to files that rotate, and hold no query', async (t) => {
  const port = await freePort();
  const program = run(
    t,
    [],
    `${local('k', port)}log = { file_enabled = true, file_max_bytes = 1000, file_backup_count = 2 }`,
  );
  const file = (name: string) => join(program.home, 'logs/opensandbox', name);
  await eventually('the start', () =>
    readFileSync(file('server.log'), 'utf8').includes('listening'),
  );
  for (let count = 0; count < 40; count++)
    await statusWith(port, 'k', '/v1/sandboxes?token=hunter2');
  t.equal(await program.stop(), 0);
  t.same(
    ['', '.1', '.2', '.3'].map((suffix) => existsSync(file(`access.log${suffix}`))),
    [true, true, true, false],
  );
  t.match(
    readFileSync(file('access.log.1'), 'utf8'),
    '"method":"GET","path":"/v1/sandboxes","status":200',
  );
  t.equal(program.output(), '');
});
