import { spawn, type ChildProcess, type SpawnOptions } from 'node:child_process';
import { existsSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { eventually } from './eventually.ts';
import type { Scope } from './scope.ts';

export const ROOT = fileURLToPath(new URL('../..', import.meta.url));

export function findProgram(name: string): string | undefined {
  return [...(process.env.PATH ?? '').split(delimiter), '/usr/sbin', '/sbin']
    .map((folder) => join(folder, name))
    .find((path) => existsSync(path));
}

export interface Program {
  child: ChildProcess;
  pid: number;
  /** The last megabyte of standard output and error. */
  output(): string;
  /** The exit code, or the name of the signal. */
  exited: Promise<number | string>;
  waitFor(pattern: RegExp, timeoutMs?: number): Promise<RegExpExecArray>;
  stop(signal?: NodeJS.Signals): Promise<number | string>;
}

/** Starts a program that is killed when the scope ends. */
export function startProgram(
  scope: Scope,
  command: string,
  args: string[],
  options: SpawnOptions = {},
): Program {
  const child = spawn(command, args, {
    stdio: ['ignore', 'pipe', 'pipe'],
    ...options,
    env: { ...process.env, ...options.env },
  });
  let output = '';
  const collect = (chunk: unknown) => (output = (output + chunk).slice(-1_000_000));
  child.stdout?.setEncoding('utf8').on('data', collect);
  child.stderr?.setEncoding('utf8').on('data', collect);
  const exited = new Promise<number | string>((resolve) => {
    // Output is complete at `close`, which a grandchild holding the pipes can put off for good.
    child.on('exit', (code, signal) => setTimeout(resolve, 500, code ?? signal));
    child.on('close', (code, signal) => resolve(code ?? signal!));
    child.on('error', collect);
  });
  const stop = (signal: NodeJS.Signals = 'SIGTERM') => {
    child.kill(signal);
    return exited;
  };
  scope.teardown(() => stop('SIGKILL'));
  const waitFor = (pattern: RegExp, timeoutMs?: number) =>
    eventually(`${pattern}`, () => pattern.exec(output), timeoutMs).catch((error) => {
      throw new Error(`${error.message} in:\n${output.slice(-4000)}`);
    });
  return { child, pid: child.pid!, output: () => output, exited, waitFor, stop };
}

export type Command = 'gateway' | 'control-plane' | 'standalone';

/** Node's arguments for one of our commands: from source, or as built if `EDGE_BUILT` is set. */
export function commandLine(command: Command): string[] {
  return process.env.EDGE_BUILT
    ? [join(ROOT, 'dist', command, 'main.js')]
    : ['--import', import.meta.resolve('tsx'), join(ROOT, command, 'main.ts')];
}

export function startCommand(
  scope: Scope,
  command: Command,
  args: string[],
  options?: SpawnOptions,
): Program {
  return startProgram(scope, process.execPath, [...commandLine(command), ...args], options);
}
