import { existsSync } from 'node:fs';
import { readdir } from 'node:fs/promises';
import { resolve } from 'node:path';
import { setImmediate as breathe } from 'node:timers/promises';
import { invalidParameter, lifecycleError } from '../../errors.ts';
import type { CreateRequest, LaunchSpec } from '../../lifecycle/create-request.ts';
import type { Hold, Observation, Sandbox } from '../../lifecycle/sandbox.ts';
import type { Diagnostics, Inventory, Runtime } from '../runtime.ts';
import { argvOf, commandFor } from './command.ts';
import { Folder } from './folder.ts';
import { endGroup, findGroup, signalGroup, startGroup } from './process-group.ts';

const ADDRESS = '127.0.0.1';

/** Time to save its work, for a sandbox that is being suspended. */
const STOP_GRACE_MS = 1000;

const OWN_ARCH = process.arch === 'x64' ? 'amd64' : process.arch;

/** Runs each entrypoint as a local process group, in a folder of its own, on the host's ports. */
export class ProcessRuntime implements Runtime {
  readonly dialect = 'DOCKER';
  readonly #root: string;
  #changed: (id: string) => void = () => {};

  constructor(root: string) {
    this.#root = resolve(root);
  }

  validate(request: CreateRequest): Promise<void> {
    const refuse = (what: string): Promise<void> =>
      Promise.reject(invalidParameter(`The process runtime cannot apply ${what}.`));
    const { platform, poolRef, networkPolicy, volumes, extensions } = request;
    if (poolRef !== undefined) {
      const message = 'extensions.poolRef needs the Kubernetes runtime.';
      return Promise.reject(lifecycleError('SANDBOX::UNSUPPORTED_POOL_REF', message));
    }
    if (networkPolicy !== undefined) return refuse('networkPolicy');
    if (volumes.length > 0) return refuse('volumes');
    if (extensions['bootstrap.execd.isolation'] === 'enable')
      return refuse('bootstrap.execd.isolation');
    if (platform && (platform.os !== process.platform || platform.arch !== OWN_ARCH)) {
      return refuse(`a platform other than ${process.platform}/${OWN_ARCH}`);
    }
    argvOf(request.entrypoint);
    return Promise.resolve();
  }

  async create({ id }: Sandbox, spec: LaunchSpec): Promise<Observation> {
    const folder = this.#folder(id);
    folder.create(commandFor(id, spec, folder.work));
    return this.#run(id);
  }

  observe({ id }: Sandbox): Promise<Observation | undefined> {
    return Promise.resolve(this.#folder(id).exists() ? this.#look(id) : undefined);
  }

  async stop({ id }: Sandbox, by: Hold['by']): Promise<Observation> {
    const folder = this.#folder(id);
    const pid = findGroup(folder);
    // Marked first, so that a crash in between cannot make a suspension look like a failure.
    if (pid !== undefined) folder.mark(by === 'idle' ? 'stopped' : 'frozen');
    if (by === 'idle') await endGroup(folder, STOP_GRACE_MS);
    else if (pid !== undefined) signalGroup(pid, 'SIGSTOP');
    return this.#look(id);
  }

  async start({ id }: Sandbox): Promise<Observation> {
    const folder = this.#folder(id);
    const pid = findGroup(folder);
    if (pid === undefined) return this.#run(id);
    signalGroup(pid, 'SIGCONT');
    folder.unmark('frozen', 'stopped');
    return this.#look(id);
  }

  async remove({ id }: Sandbox): Promise<void> {
    const folder = this.#folder(id);
    await endGroup(folder, 0);
    await folder.remove();
  }

  endpoint(_sandbox: Sandbox, port: number): string {
    return `${ADDRESS}:${port}`;
  }

  readonly diagnostics: Diagnostics = {
    // Output has no times, so `since` cannot narrow it.
    logs: ({ id }, { tail }) => this.#folder(id).tail(tail),
    events: ({ observed: { since, state, reason } }) =>
      Promise.resolve(`${new Date(since).toISOString()}  ${state}  ${reason}\n`),
    inspect: ({ id, entrypoint, observed }) => {
      const folder = this.#folder(id);
      const lines = [
        `State:         ${observed.state} (${observed.reason})`,
        `Entrypoint:    ${JSON.stringify(entrypoint)}`,
        `Folder:        ${folder.work}`,
        `Process group: ${findGroup(folder) ?? 'none'}`,
      ];
      return Promise.resolve(`${lines.join('\n')}\n`);
    },
    identifiers: ({ id }) => {
      const folder = this.#folder(id);
      return Promise.resolve({ folder: folder.work, processGroup: findGroup(folder)?.toString() });
    },
  };

  readonly inventory: Inventory = {
    watch: (changed) => (this.#changed = changed),
    survey: async () => {
      const states = new Map<string, Observation['state']>();
      const entries = existsSync(this.#root)
        ? await readdir(this.#root, { withFileTypes: true })
        : [];
      for (const entry of entries.filter((candidate) => candidate.isDirectory())) {
        states.set(entry.name, this.#look(entry.name).state);
        if (states.size % 50 === 0) await breathe();
      }
      return states;
    },
  };

  /** Reports `Running` even for an entrypoint that ends at once, as Docker does: the hint follows. */
  async #run(id: string): Promise<Observation> {
    const folder = this.#folder(id);
    folder.unmark('pid', 'exit');
    await startGroup(folder, folder.command(), () => this.#changed(id));
    folder.unmark('frozen', 'stopped');
    return running(id, folder);
  }

  #look(id: string): Observation {
    const folder = this.#folder(id);
    if (findGroup(folder) !== undefined) {
      const frozenAt = folder.markedAt('frozen');
      if (frozenAt === undefined) return running(id, folder);
      return { state: 'Paused', reason: 'PROCESS_PAUSED', since: frozenAt };
    }
    const stoppedAt = folder.markedAt('stopped');
    if (stoppedAt !== undefined)
      return { state: 'Paused', reason: 'PROCESS_STOPPED', since: stoppedAt };

    const status = folder.exitStatus();
    const since = folder.markedAt('exit') ?? folder.markedAt('pid') ?? 0;
    const message =
      status === undefined
        ? 'The process was killed, or the machine restarted.'
        : `The entrypoint exited with code ${status}.`;
    return status === 0
      ? { state: 'Terminated', reason: 'PROCESS_EXITED', message, since }
      : { state: 'Failed', reason: 'PROCESS_EXITED_ERROR', message, since };
  }

  #folder(id: string): Folder {
    return new Folder(this.#root, id);
  }
}

function running(id: string, folder: Folder): Observation {
  const since = folder.markedAt('pid') ?? 0;
  const location = { address: ADDRESS, instance: `${id}/${since}`, hostNetwork: true };
  return { state: 'Running', reason: 'PROCESS_RUNNING', since, location };
}
