import { execFileSync } from 'node:child_process';
import { once } from 'node:events';
import { readdirSync, readFileSync } from 'node:fs';
import { connect } from 'node:net';
import { availableParallelism } from 'node:os';
import { eventually } from '../../test/support/eventually.ts';
import { findProgram, startProgram, type Program } from '../../test/support/programs.ts';
import type { Scope } from '../../test/support/scope.ts';

export interface Server extends Program {
  port: number;
}

/** Says why, and returns false, if this machine cannot run the benchmark. */
export function canRun(...programs: string[]): boolean {
  const missing = ['taskset', 'redis-server', ...programs].filter((name) => !findProgram(name));
  const fit = process.platform === 'linux' && availableParallelism() >= 2 && missing.length === 0;
  if (!fit) console.log(`Skipped: needs Linux and two cores. Not installed: ${missing.join(', ')}`);
  return fit;
}

let proxyCore: number | undefined;

/** Keeps this process, and all that it starts, off the one core that proxies are given. */
export function reserveProxyCore(): number {
  if (proxyCore !== undefined) return proxyCore;
  const allowed = /Cpus_allowed_list:\s*(\S+)/.exec(readFileSync('/proc/self/status', 'utf8'))![1];
  const [first, ...others] = allowed.split(',').flatMap((range) => {
    const [from, to = from] = range.split('-').map(Number);
    return Array.from({ length: to - from + 1 }, (_, index) => from + index);
  });
  execFileSync('taskset', ['--all-tasks', '-pc', others.join(), `${process.pid}`]);
  return (proxyCore = first);
}

export async function startServer(
  scope: Scope,
  port: number,
  [command, ...args]: string[],
  env: NodeJS.ProcessEnv = {},
): Promise<Server> {
  const program = startProgram(scope, findProgram(command) ?? command, args, { env });
  await eventually(`${command} to listen`, async () => {
    const socket = connect(port, '127.0.0.1');
    return once(socket, 'connect').finally(() => socket.destroy());
  }).catch(() => Promise.reject(new Error(`${command} did not start:\n${program.output()}`)));
  return { ...program, port };
}

/** User and system time of every thread, from the scheduler: `stat` counts only whole ticks. */
export function cpuSeconds(pid: number): number {
  const nanoseconds = readdirSync(`/proc/${pid}/task`).map((thread) =>
    parseInt(readFileSync(`/proc/${pid}/task/${thread}/schedstat`, 'utf8')),
  );
  return nanoseconds.reduce((sum, each) => sum + each) / 1e9;
}

/** What the machine's cores have waited for a hypervisor that was running others. */
export function stolenSeconds(): number {
  return Number(readFileSync('/proc/stat', 'utf8').split(/\s+/)[8]) / 100;
}

export function rssBytes(pid: number): number {
  return 1024 * Number(/VmRSS:\s*(\d+)/.exec(readFileSync(`/proc/${pid}/status`, 'utf8'))![1]);
}

export function openDescriptors(pid: number): number {
  return readdirSync(`/proc/${pid}/fd`).length;
}

export const megabytes = (bytes: number) => `${(bytes / 1e6).toFixed(1)} MB`;
