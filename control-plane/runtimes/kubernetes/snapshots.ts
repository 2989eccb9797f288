import { randomUUID } from 'node:crypto';
import {
  conditionOf,
  type Condition,
  type KubernetesObject,
} from '../../../shared/kubernetes/objects.ts';
import { SNAPSHOTS } from '../../../shared/kubernetes/resources.ts';
import { parseTimestamp } from '../../../shared/timestamp.ts';
import type { Sandbox } from '../../lifecycle/sandbox.ts';
import type { Snapshot, Snapshots } from '../backend.ts';
import type { Cluster } from './cluster.ts';
import { explained } from './errors.ts';
import {
  SNAPSHOT_ID_LABEL,
  SNAPSHOT_NAME_ANNOTATION,
  SNAPSHOT_SCOPE_LABEL,
  SNAPSHOT_SOURCE_LABEL,
} from './keys.ts';
import { MAIN_CONTAINER } from './manifest/pod.ts';
import { sourceOf } from './store/record.ts';

interface SnapshotObject extends KubernetesObject {
  spec?: { sandboxName?: string };
  status?: {
    phase?: string;
    conditions?: Condition[];
    containers?: { containerName: string; imageUri?: string }[];
  };
}

/** The controller makes snapshots of its own for pauses, and those lack this. */
const PUBLIC = 'public';

/** Snapshots live wholly on their SandboxSnapshot objects, so no replica has to wait on one. */
export class KubernetesSnapshots implements Snapshots {
  readonly fromPaused = false;
  readonly #cluster: Cluster;

  constructor(cluster: Cluster) {
    this.#cluster = cluster;
  }

  async create(source: Sandbox, name: string | undefined): Promise<Snapshot> {
    const { client, namespace } = this.#cluster;
    const id = randomUUID();
    const labels = {
      [SNAPSHOT_ID_LABEL]: id,
      [SNAPSHOT_SOURCE_LABEL]: source.id,
      [SNAPSHOT_SCOPE_LABEL]: PUBLIC,
    };
    const made = client.create<SnapshotObject>(SNAPSHOTS, namespace, {
      metadata: { name: objectName(id), labels, annotations: { [SNAPSHOT_NAME_ANNOTATION]: name } },
      spec: { sandboxName: sourceOf(source)?.name },
    });
    return this.#read(await explained(made));
  }

  async get(id: string): Promise<Snapshot | undefined> {
    const { client, namespace } = this.#cluster;
    const object = await explained(
      client.get<SnapshotObject>(SNAPSHOTS, namespace, objectName(id)),
    );
    return object?.metadata.labels?.[SNAPSHOT_ID_LABEL] === id ? this.#read(object) : undefined;
  }

  async list(): Promise<Snapshot[]> {
    const { client, namespace } = this.#cluster;
    const selection = { namespace, labelSelector: `${SNAPSHOT_SCOPE_LABEL}=${PUBLIC}` };
    const objects = await explained(client.list<SnapshotObject>(SNAPSHOTS, selection));
    return objects.map((object) => this.#read(object));
  }

  async delete({ id }: Snapshot): Promise<void> {
    const { client, namespace } = this.#cluster;
    await explained(client.delete(SNAPSHOTS, namespace, objectName(id)));
  }

  #read(object: SnapshotObject): Snapshot {
    const { labels = {}, annotations = {}, creationTimestamp = '' } = object.metadata;
    const createdAt = parseTimestamp(creationTimestamp) ?? 0;
    const deadline = createdAt + this.#cluster.settings.snapshot_create_timeout_seconds * 1000;
    return {
      id: labels[SNAPSHOT_ID_LABEL] ?? '',
      sandboxId: labels[SNAPSHOT_SOURCE_LABEL] ?? object.spec?.sandboxName ?? '',
      name: annotations[SNAPSHOT_NAME_ANNOTATION],
      createdAt,
      ...progressOf(object, createdAt, deadline),
    };
  }
}

function objectName(id: string): string {
  return `osb-snap-${id.replaceAll('-', '')}`;
}

function progressOf(
  object: SnapshotObject,
  createdAt: number,
  deadline: number,
): Pick<Snapshot, 'state' | 'since' | 'reason' | 'message' | 'image'> {
  const { phase, containers = [] } = object.status ?? {};
  const deletedAt = parseTimestamp(object.metadata.deletionTimestamp ?? '');
  if (deletedAt !== undefined) return { state: 'Deleting', since: deletedAt };

  const outcome = conditionOf(object, phase === 'Failed' ? 'Failed' : 'Ready');
  const since = parseTimestamp(outcome?.lastTransitionTime ?? '') ?? createdAt;
  if (phase === 'Failed') {
    return { state: 'Failed', since, reason: outcome?.reason, message: outcome?.message };
  }
  if (phase === 'Succeed') {
    const main = containers.find(
      ({ containerName }) => containerName === MAIN_CONTAINER || containers.length === 1,
    );
    if (main?.imageUri) return { state: 'Ready', since, image: main.imageUri };
    const message = `The snapshot has no image of a container named ${MAIN_CONTAINER}`;
    return { state: 'Failed', since, reason: 'SNAPSHOT_IMAGE_MISSING', message };
  }
  if (Date.now() < deadline) return { state: 'Creating', since: createdAt };
  const message = 'Not finished in time. Does the controller have a --snapshot-registry?';
  return { state: 'Failed', since: deadline, reason: 'SNAPSHOT_TIMEOUT', message };
}
