import { spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, readdirSync, rmdirSync } from 'node:fs';
import { basename, join } from 'node:path';
import { eventually } from '../eventually.ts';
import { findProgram } from '../programs.ts';
import { tempFolder, withScope } from '../scope.ts';

/** The engine's folder. Set only inside the namespaces. */
export const engineFolder = process.env.EDGE_DOCKER_FOLDER;

// When the process namespace ends, the kernel takes the engine, its containers, its mounts and its
// firewall rules with it, however the test ended.
const UNSHARE = ['--net', '--mount', '--pid', '--fork', '--kill-child', '--mount-proc'];

// Under version 1 control groups, a paused container dies only once it is thawed.
const THAW = `for state in /sys/fs/cgroup/freezer/"\${EDGE_DOCKER_FOLDER##*/}"/*/freezer.state; do
  if [ -f "$state" ]; then echo THAWED > "$state"; fi
done`;

// Empty folders hide the machine's own engine and its settings. The shell stays, to reap orphans.
const ENTER = `set -e
mount -t tmpfs tmpfs /run
if [ -d /etc/docker ]; then mount -t tmpfs tmpfs /etc/docker; fi
ip link set lo up
trap '${THAW}' EXIT
"$@"`;

export function whyNoNamespace(): string | undefined {
  if (process.getuid?.() !== 0) return 'set DOCKER_HOST, or run as root with dockerd installed';
  const missing = ['dockerd', 'unshare', 'setpriv', 'ip', 'iptables'].find(
    (name) => !findProgram(name),
  );
  if (missing) return `${missing} is not installed, and DOCKER_HOST is not set`;
  if (spawnSync('unshare', [...UNSHARE, 'true']).status !== 0) return 'namespaces are not allowed';
}

/** Runs Node in namespaces made for it, and gives its exit code. */
export function runInNamespace(nodeArgs: string[]): Promise<number> {
  return withScope(async (scope) => {
    // To the very end, so that a second signal does not cut the clean-up short.
    const signalled = new AbortController();
    const abort = () => signalled.abort();
    process.on('SIGINT', abort).on('SIGTERM', abort);
    scope.teardown(() => process.off('SIGINT', abort).off('SIGTERM', abort));
    const folder = tempFolder(scope);
    scope.teardown(() => eventually('empty control groups', () => removeControlGroups(folder)));
    const PATH = `${process.env.PATH}:/usr/sbin:/sbin`;
    const env = { ...process.env, PATH, EDGE_DOCKER_FOLDER: folder };
    const shell = ['sh', '-c', ENTER, 'sh', process.execPath, ...nodeArgs];
    const child = spawn('setpriv', ['--pdeathsig', 'KILL', 'unshare', ...UNSHARE, ...shell], {
      stdio: 'inherit',
      env,
    });
    signalled.signal.addEventListener('abort', () => child.kill('SIGKILL'));
    const [code] = await once(child, 'exit');
    spawnSync('sh', ['-c', THAW], { env });
    return code ?? 1;
  });
}

export function controlGroupOf(folder: string): string {
  return `/${basename(folder)}`;
}

/** Control groups are the one thing that outlives the namespaces. Version 1 has many trees. */
function removeControlGroups(folder: string): true {
  const remove = (group: string) => {
    for (const entry of readdirSync(group, { withFileTypes: true }))
      if (entry.isDirectory()) remove(join(group, entry.name));
    rmdirSync(group);
  };
  for (const tree of ['.', ...readdirSync('/sys/fs/cgroup')]) {
    const group = join('/sys/fs/cgroup', tree, controlGroupOf(folder));
    if (existsSync(group)) remove(group);
  }
  return true;
}
