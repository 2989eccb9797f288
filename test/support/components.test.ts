import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { ROOT, startProgram } from './programs.ts';
import { tempFolder, type Scope } from './scope.ts';

const BINARY = join(ROOT, 'test/support/kubernetes/binary.ts');
const calling = (module: string, call: string) => [
  '--input-type=module',
  '--eval',
  `await (await import('./test/support/${module}.ts')).${call}`,
];

/** Runs Node on a machine whose path holds only these shell scripts. */
async function runWith(scope: Scope, programs: Record<string, string>, args: string[], CI = '') {
  const folder = tempFolder(scope);
  const PATH = join(folder, 'bin');
  mkdirSync(PATH);
  for (const [name, script] of Object.entries(programs))
    writeFileSync(join(PATH, name), `#!/bin/sh\n${script}\n`, { mode: 0o755 });
  const env = { PATH, CI, XDG_CACHE_HOME: folder, DOCKER_HOST: `unix://${folder}/absent.sock` };
  const node = startProgram(scope, process.execPath, ['--import=tsx', ...args], { cwd: ROOT, env });
  return { code: await node.exited, output: node.output() };
}

const CASES: [what: string, programs: Record<string, string>, args: string[], reason: RegExp][] = [
  [
    'an absent program',
    {},
    calling('components', "requireProgram('absent')"),
    /absent is not installed/,
  ],
  [
    'a Go that cannot build',
    { go: 'exit 1' },
    calling('kubernetes/binary', 'requireApiServer()'),
    /cannot build/,
  ],
  [
    'a busybox that needs libraries',
    { go: '', busybox: '', ldd: 'echo "libc.so.6 => /lib/libc.so.6"' },
    calling('docker', 'requireDocker()'),
    /busybox is not static/,
  ],
  [
    'an engine that is not running',
    { go: '', busybox: '' },
    calling('docker', 'requireDocker()'),
    /no engine answers/,
  ],
];

for (const [what, programs, args, reason] of CASES) {
  t.test(`${what} skips with the reason, and fails in CI`, async (t) => {
    const skip = new RegExp(`^1\\.\\.0 # SKIP .*${reason.source}`, 'm');
    t.match(await runWith(t, programs, args), { code: 0, output: skip });
    t.match(await runWith(t, programs, args, 'true'), { code: 1, output: reason });
  });
}

t.test('a Go that cannot build does not stop npm test before its first suite', async (t) => {
  t.match(await runWith(t, { go: 'exit 1' }, [BINARY]), { code: 0, output: /cannot build/ });
});
