import type { ContainerInfo } from 'dockerode';
import type { Sandbox, SandboxState } from '../../../lifecycle/sandbox.ts';
import type { Inventory } from '../../runtime.ts';
import { failAs } from '../errors.ts';
import { isSandboxId, LABEL, type Labels } from '../labels.ts';
import { listedState, observationOf } from '../observation.ts';
import { belongsToAnother } from '../owner.ts';
import type { Parts } from '../parts.ts';
import { adoptionOf } from './adoption.ts';
import { readTakeoverFiles } from './takeover-files.ts';

/** Longer than any create takes from one container to the next. */
const ABANDONED_AFTER_MS = 600_000;

/** Keeps the store in step with the engine. */
export class DockerInventory implements Inventory {
  readonly #parts: Parts;
  readonly #openedAt = Date.now();

  constructor(parts: Parts) {
    this.#parts = parts;
  }

  watch(changed: (id?: string) => void): void {
    const { events, snapshots, settings, store } = this.#parts;
    void events.follow({
      connected: () => {
        changed();
        void snapshots.recover();
      },
      // One of ours that has no record is a leftover, and calls for a sweep now.
      created: (labels) => {
        const id = sandboxOf(labels);
        if (id === undefined || labels[LABEL.owner] !== settings.owner) return;
        store.load(id).then(
          (sandbox) => sandbox ?? changed(),
          () => {},
        );
      },
      changed: (labels) => {
        const id = sandboxOf(labels);
        if (id !== undefined && !belongsToAnother(labels, settings.owner)) changed(id);
      },
    });
  }

  async survey(): Promise<Map<string, SandboxState>> {
    const { containers, events, store } = this.#parts;
    if (events.outage !== undefined) throw events.outage;
    const listed = await containers
      .list(LABEL.id)
      .catch(failAs('DOCKER::SANDBOX_QUERY_FAILED', 'Cannot list containers'));
    const states = new Map<string, SandboxState>();
    for (const container of listed) {
      const id = container.Labels[LABEL.id];
      if (!isSandboxId(id)) continue;
      const suspended = store.peek(id)?.hold?.by === 'idle';
      states.set(id, listedState(container, { suspended, snapshotting: false }));
    }
    return states;
  }

  async adopt(id: string): Promise<Sandbox | undefined> {
    if (!isSandboxId(id)) return undefined;
    const { containers, volumes, settings, network, log } = this.#parts;
    const found = await containers.inspect(id);
    if (found === undefined) return undefined;
    const container = found.main;
    const { Status } = container.State;
    const madeHere = isOurs(container.Config.Labels);
    if (Status === 'removing' || (madeHere && Status === 'created')) return undefined;
    if (!madeHere && !(await volumes.claim(id))) return undefined;

    const inherited = await containers.inheritedLabels(container);
    const files = await readTakeoverFiles(id, log);
    const graceMs = settings.config.docker.adoption_grace_seconds * 1000;
    const { record, warning } = adoptionOf(
      id,
      { container, inherited, files },
      Date.now(),
      graceMs,
    );
    if (warning !== undefined) log.warn({ sandbox: id }, `adopting a container: ${warning}`);
    const circumstances = { suspended: record.hold?.by === 'idle', snapshotting: false };
    return { ...record, observed: observationOf(found, circumstances, network) };
  }

  /** Leftovers appear when the engine finishes a dead server's call after the clean-up. */
  async tidy(isKnown: (id: string) => Promise<boolean>): Promise<void> {
    const { containers, volumes, preparedImages, store } = this.#parts;
    // A container that the store does not know yet is about to be adopted, and needs its parts.
    const isGone = async (id: string): Promise<boolean> =>
      isSandboxId(id) && !(await isKnown(id)) && (await containers.inspect(id)) === undefined;
    await this.#removeWhere(
      LABEL.id,
      async (id, container) =>
        isOurs(container.Labels) && container.State === 'created' && !(await isKnown(id)),
    );
    await this.#removeWhere(
      LABEL.sidecarFor,
      async (id, container) =>
        (isOurs(container.Labels) || this.#isOld(container)) && (await isGone(id)),
    );
    await this.#removeWhere(
      LABEL.scratchFor,
      async (id) => (await store.load(id))?.operation?.kind !== 'create',
    );
    await volumes.removeOrphans(isGone);
    await preparedImages?.removeUnused();
  }

  async #removeWhere(
    label: string,
    isLeftOver: (id: string, container: ContainerInfo) => Promise<boolean>,
  ): Promise<void> {
    const { containers, log } = this.#parts;
    for (const container of await containers.list(label)) {
      const id = container.Labels[label];
      if (!isSandboxId(id) || !(await isLeftOver(id, container))) continue;
      const facts = { sandbox: id, container: container.Names[0] };
      await containers.remove(container.Id).then(
        () => log.info(facts, 'removed a leftover container'),
        (err: unknown) => log.warn({ ...facts, err }, 'cannot remove a leftover container'),
      );
    }
  }

  /** An OpenSandbox server that still runs may be between a sidecar and its sandbox. */
  #isOld({ Created }: ContainerInfo): boolean {
    return Created * 1000 <= Math.max(this.#openedAt, Date.now() - ABANDONED_AFTER_MS);
  }
}

/** Other stores' containers are never seen, so any owner is this one. */
function isOurs(labels: Labels): boolean {
  return Boolean(labels[LABEL.owner]);
}

function sandboxOf(labels: Labels): string | undefined {
  return [labels[LABEL.id], labels[LABEL.sidecarFor]].find(isSandboxId);
}
