import { execFileSync } from 'node:child_process';
import { cpSync, existsSync, readdirSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { request } from 'undici';
import { requireProgram } from '../support/components.ts';
import { freePort } from '../support/ports.ts';
import { ROOT, startProgram } from '../support/programs.ts';
import { tempFolder } from '../support/scope.ts';

requireProgram('git');
t.setTimeout(600_000);

/** A user's shell has none of the settings that `npm test` exports. */
const env = Object.fromEntries(
  Object.entries(process.env).filter(
    ([name]) => !/^npm_(config_(local_)?prefix|package|lifecycle|command)/.test(name),
  ),
);
const run = (cwd: string, command: string, ...args: string[]) =>
  execFileSync(command, args, { cwd, env, encoding: 'utf8', stdio: 'pipe' });

// A copy, because packing builds afresh and other tests are running the checkout's build.
const source = tempFolder(t);
const skipped = ['node_modules', 'dist', '.git', '.tap', '.cache'];
for (const entry of readdirSync(ROOT).filter((name) => !skipped.includes(name))) {
  cpSync(join(ROOT, entry), join(source, entry), { recursive: true });
}
run(source, 'git', 'init', '--quiet');
run(source, 'git', 'add', '.');
run(
  source,
  'git',
  '-c',
  'user.name=test',
  '-c',
  'user.email=test@localhost',
  'commit',
  '--quiet',
  '--no-gpg-sign',
  '-m',
  'test',
);

const CONSUMER = `
import { AcquirePolicy, InMemoryPoolStateStore, SandboxPool, type PoolStateStore } from 'opensandbox-edge/pool';
import * as compliance from 'opensandbox-edge/pool/compliance';
import { RedisPoolStateStore } from 'opensandbox-edge/pool/redis';
const store: PoolStateStore = new InMemoryPoolStateStore();
// @ts-expect-error The types are real, so a pool without its options is refused.
const wrong = () => SandboxPool.create({});
console.log([store, wrong, AcquirePolicy.FAIL_FAST, RedisPoolStateStore, Object.keys(compliance)[0]].every(Boolean));
`;

async function installsAndRuns(t, spec: string) {
  const folder = tempFolder(t);
  writeFileSync(join(folder, 'package.json'), '{"private": true, "type": "module"}');
  run(folder, 'npm', 'install', '--prefer-offline', '--no-audit', '--no-fund', spec);
  const installed = join(folder, 'node_modules', 'opensandbox-edge');
  t.same(
    readdirSync(installed)
      .filter((name) => name !== 'node_modules')
      .sort(),
    ['LICENSE', 'README.md', 'dist', 'package.json'],
  );
  t.notOk(existsSync(join(folder, 'node_modules', '@alibaba-group')), 'the SDK is optional');

  const bin = (name: string) => join(folder, 'node_modules', '.bin', `opensandbox-${name}`);
  t.match(run(folder, bin('ingress'), '--help'), '--renew-intent-enabled');
  run(folder, bin('server'), 'init-config', 'sandbox.toml', '--example', 'docker');
  t.ok(existsSync(join(folder, 'sandbox.toml')));

  const demo = startProgram(
    t,
    bin('edge'),
    ['--demo', '--port=0', `--gateway-port=${await freePort()}`],
    { cwd: folder },
  );
  t.teardown(() => demo.stop('SIGINT'));
  const [, host, port, api] = await demo.waitFor(
    /http:\/\/(\S+\.localhost:(\d+))\s+Console +(\S+)\/console/,
  );
  const page = await request(`http://127.0.0.1:${port}/`, { headers: { host } });
  t.match(await page.body.text(), 'Hello from a sandbox');
  for (const path of ['/console', '/docs', '/redoc']) {
    const html = await (await fetch(api + path)).text();
    const script = new URL(/<script[^>]* src="([^"]+)"/.exec(html)![1], api + path);
    t.equal((await fetch(script, { method: 'HEAD' })).status, 200, `${path} has its script`);
  }

  writeFileSync(join(folder, 'consumer.ts'), CONSUMER);
  const tsc = join(ROOT, 'node_modules/typescript/bin/tsc');
  run(
    folder,
    process.execPath,
    tsc,
    '--strict',
    '--module',
    'nodenext',
    '--types',
    'node',
    'consumer.ts',
  );
  t.equal(run(folder, process.execPath, 'consumer.js'), 'true\n');
}

await t.test('installs from a git URL', { timeout: 400_000 }, (t) =>
  installsAndRuns(t, `git+file://${source}`),
);

await t.test('installs from npm pack', { timeout: 200_000 }, async (t) => {
  symlinkSync(join(ROOT, 'node_modules'), join(source, 'node_modules'));
  const destination = tempFolder(t);
  run(source, 'npm', 'pack', '--pack-destination', destination);
  await installsAndRuns(t, join(destination, readdirSync(destination)[0]));
});
