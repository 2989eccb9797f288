import { copyFileSync, cpSync, mkdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import t from 'tap';
import { requireProgram } from '../support/components.ts';
import { API_KEY, startServer } from '../support/control-plane.ts';
import { ROOT, startProgram } from '../support/programs.ts';
import { startRedis } from '../support/redis.ts';
import { tempFolder, type Scope } from '../support/scope.ts';
import { idsOn } from './support/real-server.ts';
import { startScriptedServer } from './support/scripted-server.ts';

requireProgram('redis-server');

const SDK = '@alibaba-group/opensandbox';
const TSC = join(ROOT, 'node_modules/typescript/bin/tsc');

async function node(scope: Scope, cwd: string, args: string[], env = {}) {
  const program = startProgram(scope, process.execPath, args, { cwd, env });
  return { code: await program.exited, output: program.output() };
}

// Only pool/ is built, so an import of anything else in the project would fail.
const built = tempFolder(t);
writeFileSync(
  join(built, 'tsconfig.json'),
  JSON.stringify({
    extends: join(ROOT, 'tsconfig.json'),
    compilerOptions: { outDir: 'dist', noCheck: true, types: [] },
    include: [join(ROOT, 'pool')],
  }),
);
const [build, server, redis] = await Promise.all([
  node(t, built, [TSC]),
  startServer(t),
  startRedis(t),
]);
t.same(build, { code: 0, output: '' });
t.jobs = 2;

/** A user's project with our package and these others installed. */
function project(scope: Scope, packages: string[], files: Record<string, string>) {
  const folder = tempFolder(scope);
  const ours = join(folder, 'node_modules/opensandbox-edge');
  cpSync(join(built, 'dist/pool'), join(ours, 'dist/pool'), { recursive: true });
  copyFileSync(join(ROOT, 'package.json'), join(ours, 'package.json'));
  for (const name of ['lru-cache', 'p-limit', ...packages]) {
    const link = join(folder, 'node_modules', name);
    mkdirSync(dirname(link), { recursive: true });
    symlinkSync(join(ROOT, 'node_modules', name), link);
  }
  for (const [name, source] of Object.entries(files)) writeFileSync(join(folder, name), source);
  return folder;
}

t.test('the examples in the docs run as written, exit, and leave no sandbox', async (t) => {
  const page = readFileSync(join(ROOT, 'docs/pool.md'), 'utf8');
  const examples = [...page.matchAll(/^```js\n(.*?)^```/gms)].map(([, source]) => source);
  const outputs = [/^acquired \S+, Running$/m, /^acquired \S+\nDESTROYED$/m, /pass 11\b/];
  t.equal(examples.length, outputs.length);
  const env = {
    OPEN_SANDBOX_DOMAIN: `127.0.0.1:${server.port}`,
    OPEN_SANDBOX_API_KEY: API_KEY,
    REDIS_URL: redis.dsn,
  };
  const results = await Promise.all(
    examples.map((source) =>
      node(t, project(t, [SDK, 'ioredis'], { 'example.mjs': source }), ['example.mjs'], env),
    ),
  );
  for (const [index, result] of results.entries())
    t.match(result, { code: 0, output: outputs[index] });
  t.same(await idsOn(server), []);
});

t.test('without the SDK the pool imports, and says what to install when it starts', async (t) => {
  const folder = project(t, [], {
    'main.cjs': `
      require('opensandbox-edge/pool/redis');
      require('opensandbox-edge/pool/compliance');
      require('opensandbox-edge/pool').SandboxPool
        .create({ poolName: 'p', maxIdle: 1, creationSpec: { image: 'app' } })
        .start()
        .catch((error) => console.log(error.message));`,
  });
  t.match(await node(t, folder, ['main.cjs']), { code: 0, output: `npm install ${SDK}` });
});

for (const [packages, sandboxType] of [
  [[], 'any'],
  [[SDK], `import('${SDK}').Sandbox`],
] as const) {
  t.test(`the types check strictly, and acquire gives ${sandboxType}`, async (t) => {
    const folder = project(t, [...packages], {
      'main.mts': `
        import { SandboxPool } from 'opensandbox-edge/pool';
        import 'opensandbox-edge/pool/redis';
        import 'opensandbox-edge/pool/compliance';
        type Same<A, B> = (<T>() => T extends A ? 1 : 2) extends <T>() => T extends B ? 1 : 2 ? true : false;
        const pool = SandboxPool.create({ poolName: 'p', maxIdle: 1, creationSpec: { image: 'app' } });
        const sandbox = await pool.acquire();
        export const same: Same<typeof sandbox, ${sandboxType}> = true;`,
    });
    const flags = '--noEmit --strict --skipDefaultLibCheck --module nodenext --target es2022';
    t.same(await node(t, folder, [TSC, ...flags.split(' '), 'main.mts']), { code: 0, output: '' });
  });
}

t.test(
  'a process exits after shutdown, though kills keep failing and a handle is open',
  async (t) => {
    const scripted = await startScriptedServer(t);
    scripted.before.kill = () => ({ status: 503 });
    const folder = project(t, [SDK], {
      'main.mjs': `
      import { SandboxPool } from 'opensandbox-edge/pool';
      const pool = SandboxPool.create({
        poolName: 'p',
        maxIdle: 1,
        connectionConfig: { domain: '${scripted.domain}' },
        creationSpec: { image: 'app' },
        logger: { warn: console.log },
        drainTimeoutSeconds: 3600,
      });
      await pool.start();
      const full = async () => {
        while ((await pool.snapshot()).idleCount < 1) await new Promise((go) => setTimeout(go, 10));
      };
      await full();
      await pool.acquire();
      await full();
      await pool.shutdown();`,
    });
    t.match(await node(t, folder, ['main.mjs']), { code: 0, output: /given up.*sb-2/s });
  },
);
