import { parseJsonObject } from '../../../shared/json.ts';
import { ID_LABEL } from '../../../shared/kubernetes/keys.ts';
import { isLabelValue } from '../../../shared/kubernetes/names.ts';
import type { KubernetesObject } from '../../../shared/kubernetes/objects.ts';
import { LEASES } from '../../../shared/kubernetes/resources.ts';
import { parseTimestamp } from '../../../shared/timestamp.ts';
import type { Activity, ActivitySource, Sandbox } from '../../lifecycle/sandbox.ts';
import { Collection, type Cluster, type Versioned } from './collection.ts';
import { unavailable } from './errors.ts';
import { ACTIVITY_ANNOTATION } from './keys.ts';
import type { Workload } from './record.ts';
import { WorkQueue } from './work-queue.ts';
import type { Workloads } from './workloads.ts';

interface LeaseObject extends KubernetesObject {
  spec?: { leaseDurationSeconds?: number; acquireTime?: string; renewTime?: string };
}

export interface Lease extends Versioned {
  /** Absent from a Lease that somebody else made. */
  readonly ownerUid?: string;
  /** The active TTL in force, and since when it has been. */
  readonly ttlSeconds?: number;
  readonly acquiredAt?: number;
  readonly activity?: Activity;
}

const SERVER_SOURCES: readonly ActivitySource[] = ['gateway', 'proxy', 'probe'];
const MAX_INT32 = 2 ** 31 - 1;
const MAX_ATTEMPTS = 5;

/**
 * A Lease for each sandbox with an idle policy, under the object's own name. Activity goes there,
 * where it wakes neither the controller nor the gateways, and where anyone may add theirs.
 */
export class Leases {
  readonly collection: Collection<LeaseObject, Lease>;
  readonly #workloads: Workloads;
  readonly #queue: WorkQueue;

  constructor(cluster: Cluster, workloads: Workloads) {
    this.#workloads = workloads;
    this.collection = new Collection(cluster, [LEASES], (object) =>
      readLease(object, workloads.provider.kind),
    );
    this.#queue = new WorkQueue('write the Lease of a sandbox', cluster.log, (name) =>
      this.#write(name, this.collection.peek(name)),
    );
    const review = (next?: Versioned, previous?: Versioned): void => {
      const name = (next ?? previous)?.name ?? '';
      const workload = workloads.peek(name);
      if (workload && !isSettled(workload, this.collection.peek(name))) this.#queue.add(name);
    };
    workloads.cache.subscribe(review);
    this.collection.cache.subscribe(review);
  }

  async record(name: string, activity: Activity): Promise<void> {
    // Without Leases nothing is suspended, and renewals and wakes have to go on.
    if (!this.collection.isOpen) return;
    let lease = this.collection.peek(name);
    for (let attempt = 0; attempt < MAX_ATTEMPTS; attempt++) {
      if (await this.#write(name, lease, activity)) return;
      lease = await this.collection.read(name);
    }
    throw unavailable(`The Lease ${name} keeps changing`);
  }

  close(): void {
    this.#queue.close();
    this.collection.close();
  }

  /** Resolves to `false` if `lease` was out of date. */
  async #write(name: string, lease: Lease | undefined, activity?: Activity): Promise<boolean> {
    const workload = this.#workloads.peek(name);
    if (workload === undefined) return true;
    if (!this.collection.isOpen) return false;
    const settled = isSettled(workload, lease);
    const renewal = activity && activity.at > (lease?.activity?.at ?? 0) ? activity : undefined;
    if (settled && renewal === undefined) return true;

    const ours = lease === undefined || lease.ownerUid !== undefined;
    const changes = {
      metadata: {
        ownerReferences: ours ? [this.#workloads.ownerReference(workload)] : undefined,
        labels: ours && isLabelValue(workload.id) ? { [ID_LABEL]: workload.id } : undefined,
        annotations: renewal && { [ACTIVITY_ANNOTATION]: JSON.stringify(renewal) },
      },
      spec: {
        leaseDurationSeconds: settled ? undefined : (ttlOf(workload) ?? null),
        acquireTime: settled ? undefined : microTime(Date.now()),
        renewTime: renewal && microTime(renewal.at),
      },
    };
    const written = lease
      ? this.collection.patch(lease, changes)
      : this.collection.create(name, { ...changes, metadata: { ...changes.metadata, name } });
    return (await written) !== undefined;
  }
}

/**
 * The record with what its Lease knows. Use from before the TTL was set or changed went unrecorded,
 * so the TTL counts from then at the earliest, and does not begin while there is no Lease.
 */
export function withLease(record: Sandbox, workload: Workload, lease: Lease | undefined): Sandbox {
  if (record.idlePolicy === undefined) return record;
  const since = isSettled(workload, lease) ? (lease?.acquiredAt ?? 0) : Date.now();
  const activity = lease?.activity;
  return {
    ...record,
    activeSince: Math.max(record.activeSince, since),
    ...(activity && { activity }),
  };
}

function isSettled(workload: Workload, lease: Lease | undefined): boolean {
  // Forgetting the TTL lets a policy that comes back start afresh.
  if (workload.record?.idlePolicy === undefined) {
    return lease?.ownerUid !== workload.uid || lease.ttlSeconds === undefined || workload.deleted;
  }
  if (lease === undefined) return workload.deleted;
  const owned = (lease.ownerUid ?? workload.uid) === workload.uid;
  return owned && lease.acquiredAt !== undefined && lease.ttlSeconds === ttlOf(workload);
}

function ttlOf({ record }: Workload): number | undefined {
  const seconds = record?.idlePolicy?.activeTTLSeconds;
  return seconds && Math.min(seconds, MAX_INT32);
}

function readLease({ metadata, spec }: LeaseObject, ownerKind: string): Lease {
  const at = parseTimestamp(spec?.renewTime ?? '');
  const written = parseJsonObject(metadata.annotations?.[ACTIVITY_ANNOTATION] ?? '{}');
  // Whoever else renews the Lease leaves the annotation behind.
  const source =
    SERVER_SOURCES.find((it) => it === written?.source && at === written.at) ?? 'lease';
  return {
    name: metadata.name,
    version: metadata.resourceVersion,
    ownerUid: metadata.ownerReferences?.find(({ kind }) => kind === ownerKind)?.uid,
    ttlSeconds: spec?.leaseDurationSeconds,
    acquiredAt: parseTimestamp(spec?.acquireTime ?? ''),
    activity: at === undefined ? undefined : { at, source },
  };
}

/** Kubernetes insists on exactly six decimals here. */
function microTime(at: number): string {
  return new Date(at).toISOString().replace('Z', '000Z');
}
