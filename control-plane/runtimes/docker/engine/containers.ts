import { setTimeout as sleep } from 'node:timers/promises';
import type { ContainerInfo, ContainerInspectInfo } from 'dockerode';
import { dockerError, Refusal, unless } from '../errors.ts';
import { containerName, LABEL, sidecarName, type Labels } from '../labels.ts';
import { belongsToAnother } from '../owner.ts';
import type { Engine } from './engine.ts';

/** A sandbox as the engine describes it. */
export interface Inspection {
  readonly main: ContainerInspectInfo;
  /** Holds the network that `main` has joined. */
  readonly sidecar?: ContainerInspectInfo;
}

/** Finds and removes the containers of sandboxes, and is blind to those of other stores. */
export class Containers {
  readonly #engine: Engine;
  readonly #owner: string;

  constructor(engine: Engine, owner: string) {
    this.#engine = engine;
    this.#owner = owner;
  }

  async list(label: string): Promise<ContainerInfo[]> {
    const found = await this.#engine.docker.listContainers({
      all: true,
      filters: { label: [label] },
    });
    return found.filter((container) => !belongsToAnother(container.Labels, this.#owner));
  }

  async inspect(id: string): Promise<Inspection | undefined> {
    const main = await this.#find(containerName(id), LABEL.id, id);
    if (main === undefined || !hasSidecar(main)) return main && { main };
    return { main, sidecar: await this.#find(sidecarName(id), LABEL.sidecarFor, id) };
  }

  async require(id: string): Promise<Inspection> {
    const found = await this.inspect(id);
    if (found !== undefined) return found;
    throw dockerError('DOCKER::SANDBOX_NOT_FOUND', `Sandbox ${id} has no container.`);
  }

  /** The labels that a container has from its image, if that is still there. */
  async inheritedLabels(container: ContainerInspectInfo): Promise<Labels> {
    const image = await this.#engine.docker.getImage(container.Image).inspect().catch(unless(404));
    return image?.Config?.Labels ?? {};
  }

  async removeAll(id: string): Promise<void> {
    const found = await Promise.all([
      this.#find(containerName(id), LABEL.id, id),
      this.#find(sidecarName(id), LABEL.sidecarFor, id),
    ]);
    // In this order, so that a sandbox never runs without its sidecar.
    for (const container of found) if (container !== undefined) await this.remove(container.Id);
  }

  /** Resolves once it is gone, also when a server that has died began the removal. */
  async remove(containerId: string): Promise<void> {
    const container = this.#engine.docker.getContainer(containerId);
    const deadline = performance.now() + this.#engine.timeoutMs;
    for (;;) {
      try {
        await container.remove({ force: true, v: true }).catch(unless(404));
        return;
      } catch (error) {
        const isUnderWay = error instanceof Refusal && /already in progress/.test(error.message);
        if (!isUnderWay || performance.now() > deadline) throw error;
      }
      await sleep(50);
    }
  }

  /** The label decides. The name is only the quick way there, for people rename containers. */
  async #find(name: string, label: string, id: string): Promise<ContainerInspectInfo | undefined> {
    const named = await this.#inspect(name);
    if (named?.Config.Labels?.[label] === id) {
      return belongsToAnother(named.Config.Labels, this.#owner) ? undefined : named;
    }
    for (const { Id } of await this.list(`${label}=${id}`)) {
      const found = await this.#inspect(Id);
      // Whatever is run from one of OpenSandbox's snapshots inherits the id of its source.
      if (found && (await this.inheritedLabels(found))[label] !== id) return found;
    }
    return undefined;
  }

  #inspect(nameOrId: string): Promise<ContainerInspectInfo | undefined> {
    return this.#engine.docker.getContainer(nameOrId).inspect().catch(unless(404));
  }
}

export function hasSidecar({ Config, HostConfig }: ContainerInspectInfo): boolean {
  const sharesNetwork = HostConfig.NetworkMode?.startsWith('container:') ?? false;
  return sharesNetwork && Boolean(Config.Labels[LABEL.egressToken]);
}
