import { parseJsonObject, type JsonObject } from '../../../../shared/json.ts';
import { ID_LABEL } from '../../../../shared/kubernetes/keys.ts';
import { isLabelValue } from '../../../../shared/kubernetes/names.ts';
import type { KubernetesObject } from '../../../../shared/kubernetes/objects.ts';
import { LEASES } from '../../../../shared/kubernetes/resources.ts';
import { parseTimestamp } from '../../../../shared/timestamp.ts';
import type { Activity, ActivitySource, Sandbox } from '../../../lifecycle/sandbox.ts';
import type { Cluster } from '../cluster.ts';
import { unavailable } from '../errors.ts';
import { ACTIVE_TTL_ANNOTATION, ACTIVITY_ANNOTATION } from '../keys.ts';
import { Collection, type Versioned } from '../watch/collection.ts';
import { WorkQueue } from '../watch/work-queue.ts';
import type { Workloads } from '../watch/workloads.ts';
import { isTime } from './annotations.ts';
import type { Workload } from './record.ts';

interface LeaseObject extends KubernetesObject {
  spec?: { renewTime?: string };
}

export interface Lease extends Versioned {
  /** Absent from a Lease that somebody else made. */
  readonly ownerUid?: string;
  /** The active TTL in force, and since when it has been. */
  readonly ttl?: { readonly seconds: number; readonly since: number };
  readonly activity?: Activity;
}

const SERVER_SOURCES: readonly ActivitySource[] = ['gateway', 'proxy', 'probe'];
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
    this.#queue = new WorkQueue('write the Lease of a sandbox', cluster.log, async (name) => {
      // A replica whose watch is behind would undo the others' work, over and over.
      if (this.#needsWork(name) && this.collection.peek(name)) await workloads.verify(name);
      return this.#write(name, this.collection.peek(name));
    });
    const review = (next?: Versioned, previous?: Versioned): void => {
      const name = (next ?? previous)?.name ?? '';
      if (this.#needsWork(name)) this.#queue.add(name);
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

  #needsWork(name: string): boolean {
    const workload = this.#workloads.peek(name);
    return workload !== undefined && !isSettled(workload, this.collection.peek(name));
  }

  /** Resolves to `false` if `lease` was out of date. */
  async #write(name: string, lease: Lease | undefined, activity?: Activity): Promise<boolean> {
    const workload = this.#workloads.peek(name);
    if (workload === undefined || workload.deleted) return true;
    const settled = isSettled(workload, lease);
    const renewal = activity && activity.at > (lease?.activity?.at ?? 0) ? activity : undefined;
    if (settled && renewal === undefined) return true;
    if (!this.collection.isOpen) return false;

    const ours = lease === undefined || lease.ownerUid !== undefined;
    const seconds = ttlOf(workload);
    const ttl = seconds === undefined ? null : JSON.stringify({ seconds, since: Date.now() });
    const changes = {
      metadata: {
        ownerReferences: ours ? [this.#workloads.ownerReference(workload)] : undefined,
        labels: ours && isLabelValue(workload.id) ? { [ID_LABEL]: workload.id } : undefined,
        annotations: {
          [ACTIVE_TTL_ANNOTATION]: settled ? undefined : ttl,
          [ACTIVITY_ANNOTATION]: renewal && JSON.stringify(renewal),
        },
      },
      spec: { renewTime: renewal && microTime(renewal.at) },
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
  const since = isSettled(workload, lease) ? (lease?.ttl?.since ?? 0) : Date.now();
  const activity = lease?.activity;
  return {
    ...record,
    activeSince: Math.max(record.activeSince, since),
    ...(activity && { activity }),
  };
}

/** Whether the Lease is this object's, and knows its TTL. A policy that comes back starts afresh. */
function isSettled(workload: Workload, lease: Lease | undefined): boolean {
  const seconds = ttlOf(workload);
  if (seconds === undefined) return lease?.ttl === undefined;
  return lease?.ttl?.seconds === seconds && (lease.ownerUid ?? workload.uid) === workload.uid;
}

/** 0 for a policy that only wakes. */
function ttlOf({ record }: Workload): number | undefined {
  return record?.idlePolicy && (record.idlePolicy.activeTTLSeconds ?? 0);
}

function readLease({ metadata, spec }: LeaseObject, ownerKind: string): Lease {
  const annotation = (key: string): JsonObject =>
    parseJsonObject(metadata.annotations?.[key] ?? '{}') ?? {};
  const { seconds, since } = annotation(ACTIVE_TTL_ANNOTATION);
  const written = annotation(ACTIVITY_ANNOTATION);
  const at = parseTimestamp(spec?.renewTime ?? '');
  // Whoever else renews the Lease leaves the annotation behind.
  const source = SERVER_SOURCES.find((it) => it === written.source && at === written.at) ?? 'lease';
  return {
    name: metadata.name,
    version: metadata.resourceVersion,
    ownerUid: metadata.ownerReferences?.find(({ kind }) => kind === ownerKind)?.uid,
    ttl: typeof seconds === 'number' && isTime(since) ? { seconds, since } : undefined,
    activity: at === undefined ? undefined : { at, source },
  };
}

/** Kubernetes insists on exactly six decimals here. */
function microTime(at: number): string {
  return new Date(at).toISOString().replace('Z', '000Z');
}
