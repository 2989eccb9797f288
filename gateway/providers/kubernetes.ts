import { setTimeout as sleep } from 'node:timers/promises';
import {
  connectKubernetes,
  type KubernetesClient,
  type Selection,
} from '../../shared/kubernetes/client.ts';
import { ID_LABEL } from '../../shared/kubernetes/keys.ts';
import { isLabelValue, objectNames } from '../../shared/kubernetes/names.ts';
import type { Workload } from '../../shared/kubernetes/objects.ts';
import { WORKLOADS, type WorkloadProvider } from '../../shared/kubernetes/resources.ts';
import { TokenBucket } from '../../shared/kubernetes/token-bucket.ts';
import { WatchCache } from '../../shared/kubernetes/watch-cache.ts';
import type { Logger } from '../../shared/logger.ts';
import type { Route } from '../../shared/route.ts';
import { NameIndex, nameOf, routeOf } from './kubernetes-routes.ts';
import type { Provider, RouteSink } from './provider.ts';

export interface KubernetesProviderOptions {
  readonly type: WorkloadProvider;
  readonly kubeconfig?: string | undefined;
  readonly log: Logger;
}

/** All that clients can make the gateway ask of the API server, whatever ids they send. */
const LOOKUPS_PER_SECOND = 2;
const LOOKUP_BURST = 6;
const MAX_IDS_PER_LOOKUP = 100;
/** In place of a look-up, past that budget. A working watch brings a change in far less. */
const WATCH_LAG_MS = 50;
/** Short, since it bounds how long a dead watch can send traffic to an address that has moved on. */
const WATCH_TIMEOUT_SECONDS = 20;

/** Routes to the sandbox objects of every namespace. */
export function createKubernetesProvider(options: KubernetesProviderOptions): Provider {
  return new KubernetesProvider(options);
}

class KubernetesProvider implements Provider {
  readonly #options: KubernetesProviderOptions;
  readonly #index = new NameIndex();
  readonly #lookups = new TokenBucket(LOOKUPS_PER_SECOND, LOOKUP_BURST);
  #client: KubernetesClient | undefined;
  #cache: WatchCache<Workload, Route> | undefined;
  #closed = false;

  constructor(options: KubernetesProviderOptions) {
    this.#options = options;
  }

  async start(sink: RouteSink): Promise<void> {
    const { type, kubeconfig, log } = this.#options;
    const { KUBE_API_QPS: qps = 0, KUBE_API_BURST: burst = 0 } = process.env;
    const readLimit = { qps: Number(qps), burst: Number(burst) };
    this.#client = await connectKubernetes({ kubeconfig, readLimit });
    if (this.#closed) return;

    this.#cache = new WatchCache(this.#client, {
      resources: WORKLOADS[type],
      slim: (object: Workload) => routeOf(type, object),
      watchTimeoutSeconds: WATCH_TIMEOUT_SECONDS,
      log,
    });
    let synced = false;
    this.#cache.subscribe((next, previous) => {
      const ids = this.#index.update(next, previous);
      if (synced) for (const id of ids) this.#publish(id, sink);
    });
    await this.#cache.start();
    if (this.#closed) return;
    sink.replace(this.#index.routes());
    synced = true;
  }

  async catchUp(ids: readonly string[]): Promise<void> {
    await Promise.all(this.#selectionsFor(ids).map((selection) => this.#lookUp(selection)));
  }

  staleness(): number {
    return this.#cache?.staleness() ?? 0;
  }

  close(): Promise<void> {
    this.#closed = true;
    this.#cache?.close();
    this.#client?.close();
    return Promise.resolve();
  }

  async #lookUp(selection: Selection): Promise<void> {
    if (this.#lookups.reserve(0) !== undefined) return this.#cache?.verify(selection);
    await sleep(WATCH_LAG_MS);
    if (this.staleness() > 0) throw new Error('Kubernetes is out of touch');
  }

  #publish(id: string, sink: RouteSink): void {
    const route = this.#index.route(id);
    if (route === undefined) sink.delete(id);
    else sink.put(route);
  }

  /** A known object is read by its name. The server labels what it makes, so one query finds the rest. */
  #selectionsFor(ids: readonly string[]): Selection[] {
    const selections: Selection[] = [];
    const unknown: string[] = [];
    for (const id of ids) {
      const known = objectNames(id)
        .map((name) => this.#index.route(name))
        .find((route) => route !== undefined);
      if (known === undefined) unknown.push(id);
      else if (known.namespace !== undefined) {
        const fieldSelector = `metadata.name=${nameOf(known)}`;
        selections.push({ namespace: known.namespace, fieldSelector });
      }
    }
    const labels = unknown.filter(isLabelValue);
    while (labels.length > 0) {
      const some = labels.splice(0, MAX_IDS_PER_LOOKUP);
      selections.unshift({ labelSelector: `${ID_LABEL} in (${some.join(',')})` });
    }
    return selections;
  }
}
