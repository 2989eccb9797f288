// npm run bench [-- <part>... --quick]
import { spawnSync } from 'node:child_process';
import { readdirSync, readFileSync } from 'node:fs';
import { cpus, totalmem } from 'node:os';
import { fileURLToPath } from 'node:url';
import { parseArgs } from 'node:util';
import type { Benchmark } from './report.ts';

process.env.EDGE_BUILT = '1';

const here = new URL('.', import.meta.url);
const PARTS = readdirSync(here)
  .filter((file) => file.endsWith('.ts'))
  .filter((file) =>
    /^export (const|(async )?function) run\b/m.test(readFileSync(new URL(file, here), 'utf8')),
  )
  .map((file) => file.slice(0, -'.ts'.length));

const { values, positionals } = parseArgs({
  options: { quick: { type: 'boolean', default: false } },
  allowPositionals: true,
});
const unknown = positionals.filter((name) => !PARTS.includes(name));
if (unknown.length > 0) {
  console.error(`No benchmark named ${unknown.join(', ')}. There are: ${PARTS.join(', ')}.`);
  process.exit(2);
}

if (positionals.length === 1) {
  const { run }: { run: Benchmark } = await import(`./${positionals[0]}.ts`);
  await run({ quick: values.quick });
} else {
  const memory = `${Math.round(totalmem() / 2 ** 30)} GiB`;
  console.log(`${cpus().length} × ${cpus()[0]?.model}, ${memory}, Node ${process.version}`);
  // A process for each, so that no part inherits another's heap or sockets.
  for (const part of positionals.length > 0 ? positionals : PARTS) {
    console.error(`\n${part}`);
    const args = [...process.execArgv, fileURLToPath(import.meta.url), part];
    const { status } = spawnSync(process.execPath, values.quick ? [...args, '--quick'] : args, {
      stdio: 'inherit',
    });
    if (status !== 0) process.exitCode = 1;
  }
}
