import type { V1EnvVar } from '@kubernetes/client-node';
import { join, split } from 'shlex';
import { BOOTSTRAP } from '../../execd-layout.ts';
import { IDLE_ENTRYPOINT } from '../../../lifecycle/create-request.ts';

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

export function taskTemplate(entrypoint: readonly string[], env: Env): TaskTemplate | undefined {
  const words = entrypoint.length > 0 ? entrypoint : IDLE_ENTRYPOINT;
  const variables = Object.entries(env).map(([name, value]) => ({ name, value }));
  if (variables.length === 0 && join(words) === join(IDLE_ENTRYPOINT)) return undefined;
  const command = ['/bin/sh', '-c', `${join([BOOTSTRAP, ...words])} &`];
  return { spec: { process: { command, env: variables } } };
}

/** Undoes `taskTemplate`. A task that was written by hand is shown as it is. */
export function entrypointOfTask(task: TaskTemplate | undefined): readonly string[] {
  const command = task?.spec?.process?.command ?? IDLE_ENTRYPOINT;
  const script = command[2];
  if (!script?.startsWith(`${BOOTSTRAP} `) || !script.endsWith(' &')) return command;
  try {
    return withoutBootstrap(split(script.slice(0, -2)));
  } catch {
    return command;
  }
}

function withoutBootstrap(command: readonly string[]): readonly string[] {
  // Older releases of OpenSandbox kept the script in a subfolder.
  const wrapped = /^\/opt\/opensandbox\/(bin\/)?bootstrap\.sh$/.test(command[0] ?? '');
  return command.slice(wrapped ? 1 : 0);
}
