import type { DeleteOptions } from '../../../../shared/kubernetes/client.ts';
import type { KubernetesObject } from '../../../../shared/kubernetes/objects.ts';
import type { Resource } from '../../../../shared/kubernetes/resources.ts';
import { WatchCache } from '../../../../shared/kubernetes/watch-cache.ts';
import { within } from '../../../../shared/within.ts';
import type { Cluster } from '../cluster.ts';
import { unless } from '../errors.ts';

export interface Versioned {
  readonly name: string;
  readonly version: string;
}

/** With `informer_enabled` off, how often memory is refreshed by a list. */
const POLL_SECONDS = 2;
/** A change that the watch has not brought by then is looked for. */
const WATCH_GRACE_MS = 500;
/** The call has succeeded, so its caller is not kept for longer, whatever becomes of the cache. */
const CATCH_UP_LIMIT_MS = 3000;
const PROBE_INTERVAL_MS = 10_000;

/**
 * The objects of one resource, in memory. Replies never enter the cache, since they may be older
 * than what the watch has brought. A call waits for the cache instead, so a replica reads its own
 * writes, and a watch that has gone silent is found out at once.
 */
export class Collection<O extends KubernetesObject, T extends Versioned> {
  readonly cache: WatchCache<O, T>;
  readonly #cluster: Cluster;
  readonly #versions: readonly Resource[];
  readonly #slim: (object: O) => T;
  readonly #followers = new Map<string, Set<(value: T | undefined) => void>>();
  #opening: Promise<void> | undefined;
  #probe: NodeJS.Timeout | undefined;

  constructor(cluster: Cluster, versions: readonly Resource[], slim: (object: O) => T) {
    const { client, namespace, settings, log } = cluster;
    this.#cluster = cluster;
    this.#versions = versions;
    this.#slim = slim;
    this.cache = new WatchCache(client, {
      resources: versions,
      namespace,
      slim,
      log,
      resyncSeconds: settings.informer_resync_seconds,
      watchTimeoutSeconds: Math.ceil(settings.informer_watch_timeout_seconds),
      pollSeconds: settings.informer_enabled ? undefined : POLL_SECONDS,
    });
    this.cache.subscribe((next, previous) => {
      for (const hear of this.#followers.get((next ?? previous)?.name ?? '') ?? []) hear(next);
    });
  }

  /** Resolves after the first list. Rejects if the resource is not served, or may not be read. */
  open(): Promise<void> {
    const { client, namespace } = this.#cluster;
    return (this.#opening ??= client.served(this.#versions, namespace).then(
      () => this.cache.start(),
      (error: unknown) => {
        this.#opening = undefined;
        throw error;
      },
    ));
  }

  /** For a resource that the server can do without. Resolves to why it is missing, if it is. */
  openWhenServed(): Promise<unknown> {
    const attempt = (): Promise<unknown> =>
      this.open().then(
        () => clearInterval(this.#probe),
        (error: unknown) => error,
      );
    this.#probe = setInterval(() => void attempt(), PROBE_INTERVAL_MS);
    return attempt();
  }

  get isOpen(): boolean {
    return this.cache.resource !== undefined;
  }

  /** Whether memory is being kept current. */
  get isWatched(): boolean {
    return this.#cluster.settings.informer_enabled && this.cache.staleness() === 0;
  }

  get resource(): Resource {
    if (this.cache.resource === undefined) throw new Error('The collection is not open');
    return this.cache.resource;
  }

  peek(name: string): T | undefined {
    return this.cache.get(this.#cluster.namespace, name);
  }

  /** Hears of each change of one object. Returns the function that unsubscribes. */
  follow(name: string, hear: (value: T | undefined) => void): () => void {
    const followers = this.#followers.get(name) ?? new Set();
    this.#followers.set(name, followers.add(hear));
    return () => {
      if (followers.delete(hear) && followers.size === 0) this.#followers.delete(name);
    };
  }

  /** From the cluster itself. */
  read(name: string): Promise<T | undefined> {
    const { client, namespace } = this.#cluster;
    return this.#call(name, () => client.get<O>(this.resource, namespace, name));
  }

  /** Resolves to `undefined` if the name is taken. */
  create(name: string, object: object): Promise<T | undefined> {
    const { client, namespace } = this.#cluster;
    const call = this.#call(name, () => client.create<O>(this.resource, namespace, object));
    return unless(call, 'AlreadyExists');
  }

  /** Resolves to `undefined` if that version is no longer the current one. */
  patch(
    { name, version }: Versioned,
    changes: { metadata?: object; spec?: object },
  ): Promise<T | undefined> {
    const { client, namespace } = this.#cluster;
    const patch = { ...changes, metadata: { ...changes.metadata, resourceVersion: version } };
    const call = this.#call(name, () => client.patch<O>(this.resource, namespace, name, patch));
    return unless(call, 'Conflict', 'NotFound');
  }

  /** Resolves to `false`, and deletes nothing, if the object no longer meets the preconditions. */
  async delete(name: string, preconditions: DeleteOptions['preconditions']): Promise<boolean> {
    const { client, namespace } = this.#cluster;
    const options: DeleteOptions = { gracePeriodSeconds: 0, preconditions };
    const found = await unless(client.delete(this.resource, namespace, name, options), 'Conflict');
    await this.read(name);
    return found !== undefined;
  }

  /** Lists if there is no watch. A cache that has lost touch is trying to list already. */
  async refresh(): Promise<void> {
    if (this.#cluster.settings.informer_enabled || this.cache.staleness() > 0) return;
    await within(CATCH_UP_LIMIT_MS, this.cache.relist());
  }

  /** Makes sure that memory is not behind on an object that exists, by one small list. */
  verify(name: string): Promise<void> {
    const { namespace } = this.#cluster;
    return this.cache.verify({ namespace, fieldSelector: `metadata.name=${name}` });
  }

  close(): void {
    clearInterval(this.#probe);
    this.cache.close();
  }

  /** Versions have no order: the cache has caught up once it has had the reply's own. */
  async #call(name: string, send: () => Promise<O | undefined>): Promise<T | undefined> {
    const had = new Set([this.peek(name)?.version]);
    let check: (() => void) | undefined;
    const unfollow = this.follow(name, (value) => {
      had.add(value?.version);
      check?.();
    });
    try {
      const object = await send();
      const version = object?.metadata.resourceVersion;
      if (!had.has(version)) {
        const arrival = new Promise<true>((resolve) => {
          check = () => had.has(version) && resolve(true);
        });
        await this.#catchUp(arrival, object && name);
      }
      return object && this.#slim(object);
    } finally {
      unfollow();
    }
  }

  async #catchUp(arrival: Promise<true>, existing: string | undefined): Promise<void> {
    if (this.isWatched && (await within(WATCH_GRACE_MS, arrival))) return;
    // The version may have been passed over by a list, which one small look is enough to show.
    const repair =
      this.isWatched && existing !== undefined ? this.verify(existing) : this.cache.relist();
    await within(CATCH_UP_LIMIT_MS, Promise.race([arrival, repair.catch(() => undefined)]));
  }
}
