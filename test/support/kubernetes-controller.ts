import { WatchCache } from '../../shared/kubernetes/watch-cache.ts';
import { WORKLOADS, type WorkloadProvider } from '../../shared/kubernetes/resources.ts';
import { createLogger } from '../../shared/logger.ts';
import { reconcileAgent, reconcileClaim } from './kubernetes-controller/agent-sandbox.ts';
import { reconcileBatch, reconcileSnapshot } from './kubernetes-controller/batch-sandbox.ts';
import { CoreResources } from './kubernetes-controller/core-resources.ts';
import { Kubelet } from './kubernetes-controller/kubelet.ts';
import { World, type Item } from './kubernetes-controller/world.ts';
import type { Cluster } from './kubernetes/cluster.ts';
import type { CrdKind } from './kubernetes/crds.ts';
import type { Scope } from './scope.ts';

export type Controller = Awaited<ReturnType<typeof startController>>;

const RECONCILERS: Partial<Record<CrdKind, (world: World, object: Item) => Promise<unknown>>> = {
  BatchSandbox: reconcileBatch,
  SandboxSnapshot: reconcileSnapshot,
  Sandbox: reconcileAgent,
  SandboxClaim: reconcileClaim,
};

/** Selects the Kubernetes runtime. The server's calls are logged under `caller`. */
export function kubernetesToml(cluster: Cluster, provider: WorkloadProvider, caller = 'server') {
  return `
[runtime]
type = "kubernetes"
execd_image = "opensandbox/execd"
[kubernetes]
kubeconfig_path = "${cluster.kubeconfigFor(caller)}"
workload_provider = "${provider}"
sandbox_create_poll_interval_seconds = 0.25
`;
}

/**
 * Stands in for both providers' controllers, the scheduler, the kubelet and the garbage collector,
 * in the cluster's own namespace. A pod is a local process at 127.0.0.1: see `Kubelet` for the
 * requests that it refuses. The kinds whose CRDs are not installed are left out.
 */
export async function startController(scope: Scope, cluster: Cluster) {
  const { client, namespace } = cluster;
  const core = new CoreResources(scope, cluster);
  const kubelet = new Kubelet(scope, core, (owner) => review(owner.kind, owner.name));
  const world = new World(cluster, core, kubelet);
  const caches = new Map<string, WatchCache<Item, Item>>();
  const turns = new Map<string, Promise<unknown>>();
  let paused = false;

  /** One at a time for each object. A write that loses a race is made up for by the next event. */
  function review(kind: string, name: string) {
    const key = `${kind}/${name}`;
    const turn = async () => {
      const object = caches.get(kind)?.get(namespace, name);
      if (object === undefined || paused || object.metadata.deletionTimestamp) return;
      await RECONCILERS[kind](world, { ...object, kind }).catch((error) => {
        if (error.transient) setTimeout(review, 200, kind, name).unref();
        else if (!['Conflict', 'NotFound', 'AlreadyExists'].includes(error.reason)) throw error;
      });
    };
    turns.set(key, (turns.get(key) ?? Promise.resolve()).then(turn));
  }
  world.reviewAt = ({ kind, metadata }, at) =>
    setTimeout(review, Math.min(at - Date.now(), 3_600_000), kind, metadata.name).unref();

  for (const kind of Object.keys(RECONCILERS) as CrdKind[]) {
    const resources = [cluster.resource(kind)];
    if (!(await client.served(resources).catch(() => false))) continue;
    const options = { resources, namespace, log: createLogger('silent'), slim: (it: Item) => it };
    const cache = new WatchCache<Item, Item>(client, options);
    caches.set(kind, cache);
    cache.subscribe((next, previous) => {
      if (next !== undefined) review(kind, next.metadata.name);
      else void world.collectGarbage(previous!).catch(() => {});
      for (const owner of (next ?? previous)!.metadata.ownerReferences ?? []) {
        review(owner.kind, owner.name);
      }
    });
    await cache.start();
  }
  scope.teardown(() => {
    paused = true;
    for (const cache of caches.values()) cache.close();
  });

  return {
    core,
    /** Turn these on for a snapshot, and so a BatchSandbox's pause, to fail or to hang. */
    faults: world.faults,
    /** The object of a sandbox, read behind the server's back. */
    find: async (provider: WorkloadProvider, id: string): Promise<Item | undefined> => {
      const resource = await client.served(WORKLOADS[provider]);
      const labelSelector = `opensandbox.io/id=${id}`;
      return (await client.list<Item>(resource, { namespace, labelSelector }))[0];
    },
    /** Notices nothing until the function that it returns is called. */
    pause: () => {
      paused = true;
      return () => {
        paused = false;
        for (const [kind, cache] of caches) {
          for (const { metadata } of cache.values()) review(kind, metadata.name);
        }
      };
    },
  };
}
