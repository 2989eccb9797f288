import type { V1EnvVar } from '@kubernetes/client-node';
import { join, split } from 'shlex';
import type { Config } from '../../../config/schema.ts';
import { IDLE_ENTRYPOINT, type LaunchSpec } from '../../../lifecycle/create-request.ts';
import { BOOTSTRAP, execdEnv } from '../../execd-layout.ts';

type Env = Readonly<Record<string, string>>;

/** What a pooled pod's task executor is asked to run. */
export interface TaskTemplate {
  spec?: { process?: { command?: string[]; env?: V1EnvVar[] } };
}

/** The kubelet turns `$$` into `$`, and `$(NAME)` into a variable's value. Users' text must stay. */
function escape(text: string, env: Env): string {
  return text.replace(/\$\$|\$\(([^$()]*)\)/g, (match, name: string | undefined) => {
    if (name === undefined) return '$$$$';
    return Object.hasOwn(env, name) ? `$${match}` : match;
  });
}

export function containerEnv(env: Env): V1EnvVar[] {
  return Object.entries(env).map(([name, value]) => ({ name, value: escape(value, env) }));
}

export function containerCommand(
  entrypoint: readonly string[],
  env: Env,
  withExecd: boolean,
): string[] {
  return [...(withExecd ? [BOOTSTRAP] : []), ...entrypoint.map((word) => escape(word, env))];
}

/** Undoes `containerCommand`. */
export function entrypointOfContainer(command: readonly string[]): string[] {
  return withoutBootstrap(command).map((word) => word.replaceAll('$$', '$'));
}

/** `undefined` if the pod will do as it is, so that a pool needs no task executor for that. */
export function taskTemplate(
  id: string,
  spec: LaunchSpec,
  config: Config,
): TaskTemplate | undefined {
  const asInit = config.runtime.execd_run_as_init;
  const words = spec.entrypoint.length > 0 ? spec.entrypoint : IDLE_ENTRYPOINT;
  const asksNothing = Object.keys(spec.env).length === 0 && join(words) === join(IDLE_ENTRYPOINT);
  if (asksNothing && !asInit) return undefined;

  const line = join([BOOTSTRAP, ...words]);
  // As init, execd has to be the root of the task's processes.
  const command = ['/bin/sh', '-c', asInit ? `exec ${line}` : `${line} &`];
  const variables = Object.entries({ ...spec.env, ...execdEnv(id, config) });
  const env = variables.map(([name, value]) => ({ name, value }));
  return { spec: { process: { command, env } } };
}

/** Undoes `taskTemplate`. A task that was written by hand is shown as it is. */
export function entrypointOfTask(task: TaskTemplate | undefined): readonly string[] {
  const command = task?.spec?.process?.command ?? IDLE_ENTRYPOINT;
  const line = command[2]?.replace(/^exec | &$/, '');
  if (line === command[2] || !line?.startsWith(`${BOOTSTRAP} `)) return command;
  try {
    return withoutBootstrap(split(line));
  } catch {
    return command;
  }
}

function withoutBootstrap(command: readonly string[]): readonly string[] {
  // Older releases of OpenSandbox kept the script in a subfolder.
  const wrapped = /^\/opt\/opensandbox\/(bin\/)?bootstrap\.sh$/.test(command[0] ?? '');
  return command.slice(wrapped ? 1 : 0);
}
