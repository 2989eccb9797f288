import { randomBytes } from 'node:crypto';
import { chmod, mkdir, readFile, stat, writeFile } from 'node:fs/promises';
import { dirname } from 'node:path';
import { configKeys } from '../config/shape.ts';

/** OpenSandbox's `-zh` examples differ only in language and image mirror, so they are ours too. */
export const EXAMPLES: Readonly<Record<string, string>> = {
  process: 'process.toml',
  docker: 'docker.toml',
  'docker-zh': 'docker.toml',
  k8s: 'kubernetes.toml',
  'k8s-zh': 'kubernetes.toml',
};

/** Placeholders by type, for keys that have no default to show. */
const BLANKS: Readonly<Record<string, unknown>> = { integer: 86_400, array: [], object: {} };

export async function initConfig(
  path: string,
  { example, force }: { example?: string; force?: boolean },
): Promise<void> {
  const text = example === undefined ? skeleton() : await readExample(example);
  try {
    await mkdir(dirname(path), { recursive: true });
    // The file is going to hold the API key, and one that is replaced would keep its mode.
    if (force && (await stat(path).catch(() => undefined))?.isFile()) await chmod(path, 0o600);
    await writeFile(path, text, { flag: force ? 'w' : 'wx', mode: 0o600 });
  } catch (error) {
    const { code, syscall } = error as NodeJS.ErrnoException;
    if (code === 'EEXIST' && syscall === 'open')
      throw new Error(`${path} already exists. Add --force to replace it.`);
    throw new Error(`${path} cannot be written (${code}). Name another path.`);
  }
}

async function readExample(name: string): Promise<string> {
  const text = await readFile(
    new URL(`../assets/examples/${EXAMPLES[name]}`, import.meta.url),
    'utf8',
  );
  return text.replace('GENERATED_KEY', randomBytes(24).toString('base64url'));
}

/** Every key, commented out at its default. Only the one that has to be set is set. */
function skeleton(): string {
  const lines = ['# Every key of opensandbox-server. Remove the "#" before those that you change.'];
  let current = '';
  for (const [key, schema] of configKeys()) {
    const [section = '', ...rest] = key.split('.');
    // The mere presence of these is an error with another runtime or provider.
    const mark = section === 'kubernetes' || section === 'agent_sandbox' ? '# ' : '';
    if (section !== current) lines.push('', `${mark}[${(current = section)}]`);
    const value = JSON.stringify(schema.default ?? BLANKS[String(schema.type)] ?? '');
    const line = key === 'runtime.type' ? 'type = "docker"' : `# ${rest.join('.')} = ${value}`;
    const words = (schema.anyOf as { const: string }[] | undefined)?.map(
      (word) => `"${word.const}"`,
    );
    lines.push(`## ${schema.description}${words ? `: ${words.join(', ')}` : ''}.`, line);
  }
  return `${lines.join('\n')}\n`;
}
