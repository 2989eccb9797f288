import type { KubernetesObject } from '../../../shared/kubernetes/objects.ts';
import type { Cluster } from '../kubernetes/cluster.ts';
import type { CrdKind } from '../kubernetes/crds.ts';
import type { CoreResources } from './core-resources.ts';
import type { Kubelet } from './kubelet.ts';

// eslint-disable-next-line @typescript-eslint/no-explicit-any -- objects of any kind, as JSON
export type Item = KubernetesObject & Record<string, any>;

export function ownerOf({ apiVersion, kind, metadata: { name, uid } }: Item) {
  return { apiVersion: apiVersion!, kind: kind!, name, uid };
}

/** A condition keeps its time for as long as its status stays. Times are in whole seconds. */
export function condition(
  object: Item,
  type: string,
  holds: boolean,
  reason: string,
  message = '',
) {
  const status = holds ? 'True' : 'False';
  const before = object.status?.conditions?.find((it) => it.type === type && it.status === status);
  const lastTransitionTime = before?.lastTransitionTime ?? new Date().toJSON().replace(/\.\d+/, '');
  return { type, status, reason, message, lastTransitionTime };
}

/** What a reconciler works on. */
export class World {
  readonly core: CoreResources;
  readonly kubelet: Kubelet;
  readonly faults = { snapshotsFail: false, snapshotsHang: false };
  reviewAt: (object: Item, at: number) => unknown = () => {};
  readonly #cluster: Cluster;

  constructor(cluster: Cluster, core: CoreResources, kubelet: Kubelet) {
    this.#cluster = cluster;
    this.core = core;
    this.kubelet = kubelet;
  }

  /** Whether the time has come. If not, the object is looked at again when it does. */
  isDue(object: Item, time: string | undefined): boolean {
    if (time === undefined) return false;
    if (Date.parse(time) <= Date.now()) return true;
    this.reviewAt(object, Date.parse(time));
    return false;
  }

  get(kind: CrdKind, name: string) {
    const { client, resource, namespace } = this.#cluster;
    return client.get<Item>(resource(kind), namespace, name);
  }

  create(kind: CrdKind, object: object) {
    const { client, resource, namespace } = this.#cluster;
    return client.create<Item>(resource(kind), namespace, object);
  }

  delete(kind: CrdKind, name: string) {
    const { client, resource, namespace } = this.#cluster;
    return client.delete(resource(kind), namespace, name);
  }

  patch(object: Item, changes: Record<string, object>) {
    const { client, resource, namespace } = this.#cluster;
    const { name, resourceVersion } = object.metadata;
    const patch = { ...changes, metadata: { ...changes.metadata, resourceVersion } };
    const part = changes.status && 'status';
    return client.patch<Item>(resource(object.kind as CrdKind), namespace, name, patch, part);
  }

  async collectGarbage({ metadata: { uid } }: Item) {
    const { client, resource, namespace } = this.#cluster;
    const owned = ({ metadata }: Item) => metadata.ownerReferences?.some((it) => it.uid === uid);
    for (const pod of [...this.core.pods.values()].filter(owned))
      this.kubelet.stop(pod.metadata.name);
    for (const objects of [this.core.secrets, this.core.persistentvolumeclaims]) {
      for (const [name, object] of objects) if (owned(object)) objects.delete(name);
    }
    for (const kind of ['Lease', 'SandboxSnapshot', 'Sandbox'] as const) {
      const objects = await client.list<Item>(resource(kind), { namespace }).catch(() => []);
      for (const { metadata } of objects.filter(owned)) await this.delete(kind, metadata.name);
    }
  }
}
