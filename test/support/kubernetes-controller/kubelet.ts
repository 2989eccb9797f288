import { spawn, type ChildProcess } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { tempFolder, type Scope } from '../scope.ts';
import type { CoreResources } from './core-resources.ts';
import { ownerOf, type Item } from './world.ts';

const NO_NODE = "0/1 nodes are available: 1 node(s) didn't match Pod's node affinity/selector.";
const NO_MEMORY = '0/1 nodes are available: 1 Insufficient memory.';
const PREEMPTION = ' preemption: 0/1 nodes are available: 1 Preemption is not helpful.';

/**
 * Runs a pod's first container as a local process, without execd, in a fresh folder. It cannot pull
 * an image whose name begins with `missing`, has no arm64 node and none with `1Ti` of memory, and
 * its quota refuses `100` CPUs. It restarts nothing.
 */
export class Kubelet {
  readonly #scope: Scope;
  readonly #core: CoreResources;
  readonly #changed: (owner: { kind: string; name: string }) => void;
  readonly #processes = new Map<string, ChildProcess>();

  constructor(scope: Scope, core: CoreResources, changed: (owner) => void) {
    this.#scope = scope;
    this.#core = core;
    this.#changed = changed;
    scope.teardown(() => [...core.pods.keys()].forEach((name) => this.stop(name)));
  }

  /** The pod, made from `template` unless it exists; or why admission refuses it. */
  ensure(name: string, template: Item, owner: Item, labels = {}): { pod?: Item; refusal?: string } {
    const existing = this.#core.pods.get(name);
    if (existing !== undefined) return { pod: existing };
    const { spec } = template;
    const limits = spec.containers[0].resources?.limits ?? {};
    if (limits.cpu === '100') {
      return { refusal: `pods "${name}" is forbidden: exceeded quota: team, requested: cpu=100` };
    }
    const metadata = {
      name,
      uid: randomUUID(),
      resourceVersion: '1',
      labels: { ...template.metadata?.labels, ...labels },
      ownerReferences: [ownerOf(owner)],
    };
    const pod: Item = { kind: 'Pod', metadata, spec, status: { phase: 'Pending' } };
    this.#core.pods.set(name, pod);

    const arm = spec.nodeSelector?.['kubernetes.io/arch'] === 'arm64';
    if (arm || limits.memory === '1Ti') {
      const message = (arm ? NO_NODE : NO_MEMORY) + PREEMPTION;
      pod.status.conditions = [
        { type: 'PodScheduled', status: 'False', reason: 'Unschedulable', message },
      ];
    } else {
      this.#core.recordEvent(pod, 'Normal', 'Scheduled', `Successfully assigned ${name} to local`);
      this.#run(pod);
    }
    return { pod };
  }

  stop(name: string) {
    const child = this.#processes.get(name);
    this.#processes.delete(name);
    this.#core.pods.delete(name);
    this.#core.logs.delete(name);
    try {
      if (child?.pid) process.kill(-child.pid, 'SIGKILL');
    } catch {
      // It has ended by itself.
    }
  }

  #run(pod: Item) {
    const { name, ownerReferences } = pod.metadata;
    const [container] = pod.spec.containers;
    const report = (phase: string, state: object) => {
      const ready = phase === 'Running';
      const status = {
        name: container.name,
        image: container.image,
        restartCount: 0,
        ready,
        state,
      };
      pod.status = { phase, podIP: '127.0.0.1', containerStatuses: [status] };
      this.#changed(ownerReferences![0]!);
    };
    if (container.image.startsWith('missing')) {
      const message = `failed to pull image "${container.image}": not found`;
      return report('Pending', { waiting: { reason: 'ErrImagePull', message } });
    }

    const env: Record<string, string> = {};
    const expand = (text: string) =>
      text.replace(/\$\$|\$\(([^)]*)\)/g, (match, key) =>
        match === '$$' ? '$' : (env[key] ?? match),
      );
    for (const variable of container.env ?? []) env[variable.name] = expand(variable.value ?? '');
    const words = [...(container.command ?? ['sleep', '3600']), ...(container.args ?? [])];
    const [command, ...args] = words.filter((word) => !word.endsWith('/bootstrap.sh')).map(expand);
    const cwd = tempFolder(this.#scope);
    const child = spawn(command!, args, {
      cwd,
      env: { PATH: process.env.PATH, ...env },
      detached: true,
    });
    this.#processes.set(name, child);
    this.#core.logs.set(name, '');

    const isCurrent = () => this.#processes.get(name) === child;
    const log = (chunk) =>
      isCurrent() && this.#core.logs.set(name, this.#core.logs.get(name) + chunk);
    const ended = (exitCode: number, reason: string) =>
      isCurrent() &&
      report(exitCode ? 'Failed' : 'Succeeded', { terminated: { exitCode, reason } });
    child.stdout.on('data', log);
    child.stderr.on('data', log);
    child.on('spawn', () => report('Running', { running: {} }));
    child.on('error', () => ended(128, 'StartError'));
    child.on('exit', (code) => ended(code ?? 137, code === 0 ? 'Completed' : 'Error'));
  }
}
