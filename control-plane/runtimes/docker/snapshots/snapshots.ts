import { randomUUID } from 'node:crypto';
import pLimit from 'p-limit';
import { messageOf, type Logger } from '../../../../shared/logger.ts';
import type { Sandbox } from '../../../lifecycle/sandbox.ts';
import type { Snapshot, Snapshots } from '../../backend.ts';
import type { Containers } from '../engine/containers.ts';
import type { Engine } from '../engine/engine.ts';
import { findImage } from '../engine/images.ts';
import { dockerError, failAs, Refusal, unless } from '../errors.ts';
import { blankReserved } from '../labels.ts';
import type { SnapshotStatus, SnapshotTable } from './snapshot-table.ts';

const REPOSITORY = 'opensandbox-snapshots';
const COMMITS_AT_ONCE = 2;

/** A snapshot is a committed image of the container's files. */
export class DockerSnapshots implements Snapshots {
  readonly fromPaused = true;
  readonly #engine: Engine;
  readonly #containers: Containers;
  readonly #table: SnapshotTable;
  readonly #log: Logger;
  readonly #limit = pLimit(COMMITS_AT_ONCE);
  readonly #underWay = new Map<string, { sandboxId: string; done: Promise<unknown> }>();

  constructor(engine: Engine, containers: Containers, table: SnapshotTable, log: Logger) {
    this.#engine = engine;
    this.#containers = containers;
    this.#table = table;
    this.#log = log;
  }

  async create({ id: sandboxId }: Sandbox, name: string | undefined): Promise<Snapshot> {
    const id = randomUUID();
    const now = Date.now();
    const snapshot: Snapshot = {
      id,
      sandboxId,
      name,
      state: 'Creating',
      reason: 'snapshot_accepted',
      message: 'The snapshot is being taken.',
      since: now,
      createdAt: now,
    };
    const recorded = this.#table.insert(snapshot);
    const done = recorded
      .then(() => this.#limit(() => this.#commit(snapshot)))
      // A replica that started meanwhile took it for interrupted.
      .then((status) => this.#table.update(id, ['Creating', 'Failed'], status))
      .catch((err: unknown) => this.#log.error({ snapshot: id, err }, 'cannot record a snapshot'))
      .finally(() => this.#underWay.delete(id));
    this.#underWay.set(id, { sandboxId, done });
    await recorded;
    return snapshot;
  }

  get(id: string): Promise<Snapshot | undefined> {
    return this.#table.get(id);
  }

  list(): Promise<Snapshot[]> {
    return this.#table.list();
  }

  async delete(snapshot: Snapshot): Promise<void> {
    const { id, state, image = imageOf(id) } = snapshot;
    const message = 'The snapshot is being deleted.';
    await this.#table.update(id, [state], {
      state: 'Deleting',
      reason: 'snapshot_delete_requested',
      message,
      image,
    });
    try {
      // Even a failed snapshot may have an image, if the engine finished after the server gave up.
      await this.#engine.docker.getImage(image).remove().catch(unless(404));
    } catch (error) {
      await this.#table.update(id, ['Deleting'], state === 'Deleting' ? ready(id) : snapshot);
      if (error instanceof Refusal && error.status === 409) {
        const inUse = `Snapshot ${id} is in use. Delete the sandboxes that were restored from it first.`;
        throw dockerError('SNAPSHOT::DELETE_CONFLICT', inUse);
      }
      failAs('GENERAL::UNKNOWN_ERROR', "Cannot remove the snapshot's image")(error);
    }
    await this.#table.delete(id);
  }

  /** On any replica. */
  isTaking(sandboxId: string): Promise<boolean> {
    return this.#table.hasCreating(sandboxId);
  }

  async finished(sandboxId: string): Promise<void> {
    for (const work of this.#underWay.values()) if (work.sandboxId === sandboxId) await work.done;
  }

  /** Settles what a server left unfinished when it died. Never rejects. */
  async recover(): Promise<void> {
    const warn = (err: unknown): void =>
      this.#log.warn({ err }, 'cannot settle an unfinished snapshot');
    for (const snapshot of (await this.list().catch(warn)) ?? []) {
      await this.#settle(snapshot).catch(warn);
    }
  }

  async #settle(snapshot: Snapshot): Promise<void> {
    const { id, state } = snapshot;
    if (state === 'Deleting') return this.delete(snapshot);
    if (state !== 'Creating' || this.#underWay.has(id)) return;
    const isMade = (await findImage(this.#engine, imageOf(id))) !== undefined;
    await this.#table.update(
      id,
      ['Creating'],
      isMade ? ready(id) : failed('the server stopped meanwhile'),
    );
  }

  async #commit({ id, sandboxId }: Snapshot): Promise<SnapshotStatus> {
    try {
      const { main } = await this.#containers.require(sandboxId);
      await this.#engine.docker.getContainer(main.Id).commit({
        _query: { container: main.Id, repo: REPOSITORY, tag: id },
        // The image must not carry the source's tokens, nor make its containers pass for the source.
        _body: { Labels: blankReserved(main.Config.Labels) },
      });
      return ready(id);
    } catch (error) {
      return failed(messageOf(error));
    }
  }
}

function imageOf(id: string): string {
  return `${REPOSITORY}:${id}`;
}

function ready(id: string): SnapshotStatus {
  const message = 'The snapshot can be restored.';
  return { state: 'Ready', reason: 'snapshot_runtime_ready', message, image: imageOf(id) };
}

function failed(cause: string): SnapshotStatus {
  const reason = `snapshot_runtime_${cause.includes('docker.api_timeout') ? 'timeout' : 'failed'}`;
  return { state: 'Failed', reason, message: `The snapshot was not taken: ${cause}` };
}
