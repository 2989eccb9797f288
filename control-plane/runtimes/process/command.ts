import { accessSync, constants, statSync } from 'node:fs';
import { delimiter, isAbsolute, join } from 'node:path';
import { lifecycleError } from '../../errors.ts';
import type { LaunchSpec } from '../../lifecycle/create-request.ts';
import { splitEntrypoint } from '../entrypoint.ts';
import type { Command } from './process-group.ts';

/** All that a sandbox inherits. A list of what to withhold would miss somebody's secret. */
const INHERITED = ['PATH', 'LANG', 'LC_ALL', 'TZ', 'TMPDIR'];

export function commandFor(id: string, spec: LaunchSpec, home: string): Command {
  const inherited = INHERITED.flatMap((name) => {
    const value = process.env[name];
    return value === undefined ? [] : [[name, value] as const];
  });
  const env = { ...Object.fromEntries(inherited), HOME: home, OPENSANDBOX_ID: id, ...spec.env };
  const argv = argvOf(spec.entrypoint);
  const [program = ''] = argv;
  if (!canRun(program, env)) {
    const message = `entrypoint: no program "${program}" on the server's machine, where this runtime runs it.`;
    throw lifecycleError('DOCKER::SANDBOX_START_FAILED', message);
  }
  return { argv, env };
}

/** The path of a program may itself hold a space. */
export function argvOf(entrypoint: readonly string[]): readonly string[] {
  return isExecutable(entrypoint[0] ?? '') ? entrypoint : splitEntrypoint(entrypoint);
}

function canRun(program: string, { PATH = '/usr/bin:/bin' }: Command['env']): boolean {
  if (program.includes('/')) return isExecutable(program);
  return PATH.split(delimiter).some((folder) => isExecutable(join(folder, program)));
}

/** A relative path never is: the sandbox starts in an empty folder. */
function isExecutable(path: string): boolean {
  try {
    accessSync(path, constants.X_OK);
    return isAbsolute(path) && statSync(path).isFile();
  } catch {
    return false;
  }
}
