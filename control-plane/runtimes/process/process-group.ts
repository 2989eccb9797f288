import { spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { closeSync, existsSync, openSync, readFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Folder } from './folder.ts';

export const SHELL = '/bin/sh';

/**
 * Leads the group. It writes down its own id and the entrypoint's exit status, so both survive a
 * server that dies at any moment. As in a container, the entrypoint's end is the end of all.
 */
const LEADER = `
echo $$ > "$0/pid"
trap : TERM INT HUP
(exec "$@")
echo $? > "$0/exit"
kill -s KILL 0`;

const HAS_PROC = existsSync('/proc/self/cmdline');

export interface Command {
  readonly argv: readonly string[];
  readonly env: Readonly<Record<string, string>>;
}

/** Starts a process group that outlives the server. */
export async function startGroup(
  folder: Folder,
  command: Command,
  onExit: () => void,
): Promise<void> {
  // Shells drop variables whose names are not identifiers, so `env` puts those back.
  const odd = Object.entries(command.env).filter(([name]) => !/^[A-Za-z_]\w*$/.test(name));
  const restore =
    odd.length === 0 ? [] : ['/usr/bin/env', '--', ...odd.map((pair) => pair.join('='))];
  const output = openSync(folder.log, 'a');
  try {
    const leader = spawn(SHELL, ['-c', LEADER, folder.path, ...restore, ...command.argv], {
      cwd: folder.work,
      env: command.env,
      detached: true,
      stdio: ['ignore', output, output],
    });
    await once(leader, 'spawn');
    leader.unref();
    leader.once('exit', () => {
      // For a leader that was killed alone. The id cannot be reused while any member is left.
      if (leader.pid !== undefined) signalGroup(leader.pid, 'SIGKILL');
      onExit();
    });
    while (folder.pid() === undefined && leader.exitCode === null && leader.signalCode === null) {
      await sleep(1);
    }
  } finally {
    closeSync(output);
  }
}

/** The id of the folder's group while it lives. Ids are reused, so the command line has to match. */
export function findGroup(folder: Folder): number | undefined {
  const pid = folder.pid();
  return pid !== undefined && commandLine(pid).includes(folder.path) ? pid : undefined;
}

export function signalGroup(pid: number, signal: NodeJS.Signals): void {
  try {
    process.kill(-pid, signal);
  } catch {
    // It has ended already.
  }
}

/** Resolves when the group has ended, having given it `graceMs` to do so by itself. */
export async function endGroup(folder: Folder, graceMs: number): Promise<void> {
  const pid = findGroup(folder);
  if (pid === undefined) return;
  if (graceMs > 0) {
    signalGroup(pid, 'SIGTERM');
    signalGroup(pid, 'SIGCONT');
    if (await ended(folder, graceMs)) return;
  }
  signalGroup(pid, 'SIGKILL');
  if (!(await ended(folder, 10_000))) throw new Error(`process group ${pid} does not end`);
}

async function ended(folder: Folder, withinMs: number): Promise<boolean> {
  const deadline = performance.now() + withinMs;
  while (findGroup(folder) !== undefined) {
    if (performance.now() > deadline) return false;
    await sleep(5);
  }
  return true;
}

/** Empty for a process that has ended. Throws if it cannot tell. */
function commandLine(pid: number): string {
  if (!HAS_PROC) {
    const { stdout, error } = spawnSync('ps', ['-ww', '-o', 'command=', '-p', `${pid}`]);
    if (error !== undefined) throw error;
    return stdout.toString();
  }
  try {
    return readFileSync(`/proc/${pid}/cmdline`, 'utf8');
  } catch (error) {
    if (['ENOENT', 'ESRCH'].includes((error as NodeJS.ErrnoException).code ?? '')) return '';
    throw error;
  }
}
