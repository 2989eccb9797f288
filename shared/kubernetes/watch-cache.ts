import { setTimeout as sleep } from 'node:timers/promises';
import type { KubernetesClient, Page, Selection, WatchEvent } from './client.ts';
import type { KubernetesObject, ObjectMeta } from './objects.ts';
import { Reflector, type ReflectorOptions } from './reflector.ts';
import type { Resource } from './resources.ts';

export interface WatchCacheOptions<O, T> extends ReflectorOptions {
  /** Reduces an object to what is kept of it. */
  readonly slim: (object: O) => T;
  /** How often the cache is checked against a full list. */
  readonly resyncSeconds?: number;
}

/** `next` is `undefined` after a removal, and `previous` before an addition. */
export type CacheListener<T> = (next: T | undefined, previous: T | undefined) => void;

interface Entry<T> {
  readonly version: string;
  readonly value: T;
}

/** For each object that changed during a check, the versions that it has left behind. */
type Changes = Map<string, Set<string | undefined>>;

const DEFAULT_RESYNC_SECONDS = 300;
/** A watch that has not brought a known change within this time is given up. */
const WATCH_GRACE_MS = 500;
const GRACE_POLL_MS = 5;

/**
 * The last known state of a set of objects, kept through outages. Only lists and the watch write
 * to it: the reply to a read or a write may be older than an event that has already been applied.
 */
export class WatchCache<O extends KubernetesObject, T> {
  readonly #client: KubernetesClient;
  readonly #options: WatchCacheOptions<O, T>;
  readonly #reflector: Reflector<O>;
  readonly #listeners = new Set<CacheListener<T>>();
  readonly #checks = new Set<Changes>();
  readonly #entries = new Map<string, Entry<T>>();
  #resync: NodeJS.Timeout | undefined;

  constructor(client: KubernetesClient, options: WatchCacheOptions<O, T>) {
    this.#client = client;
    this.#options = options;
    this.#reflector = new Reflector(client, options, {
      replace: (pages) => this.#replace(pages),
      apply: (event) => this.#apply(event),
    });
  }

  /** Resolves after the first list, or at `close`. Until then it retries, and logs each cause. */
  start(): Promise<void> {
    const { resyncSeconds = DEFAULT_RESYNC_SECONDS, log } = this.#options;
    this.#resync = setInterval(() => {
      // A cache that is out of touch is trying to list already.
      if (this.staleness() > 0) return;
      this.verify().catch((err: unknown) => log.debug({ err }, 'Resync failed'));
    }, resyncSeconds * 1000);
    return this.relist();
  }

  /** The version that the cluster serves, once started. */
  get resource(): Resource | undefined {
    return this.#reflector.resource;
  }

  get(namespace: string | undefined, name: string): T | undefined {
    return this.#entries.get(keyOf({ namespace, name }))?.value;
  }

  *values(): Generator<T> {
    for (const { value } of this.#entries.values()) yield value;
  }

  /** Hears of each change, the first list's too. Returns the function that unsubscribes. */
  subscribe(listener: CacheListener<T>): () => void {
    this.#listeners.add(listener);
    return () => this.#listeners.delete(listener);
  }

  /** Milliseconds for which the cluster has been out of touch; 0 while it is followed. */
  staleness(): number {
    return this.#reflector.staleness();
  }

  /**
   * Resolves once the cache has what the cluster knew when the call began: of everything, or of
   * the existing objects in `part`, which must lie within the cache's own selection. The watch
   * runs on meanwhile, so a check delays no change. Only a watch that proves behind is replaced.
   */
  async verify(part?: Selection): Promise<void> {
    const { resource } = this;
    if (resource === undefined) return;
    const changes: Changes = new Map();
    this.#checks.add(changes);
    try {
      const live = new Map<string, string | undefined>();
      if (part === undefined) for (const key of this.#entries.keys()) live.set(key, undefined);
      for await (const { items } of this.#client.pages<O>(resource, part ?? this.#options)) {
        for (const { metadata } of items ?? []) live.set(keyOf(metadata), metadata.resourceVersion);
      }
      if (!(await this.#watchBrings([...live], changes))) await this.relist();
    } finally {
      this.#checks.delete(changes);
    }
  }

  /** Resolves after a list that began after the call, however long the cluster is away. */
  relist(): Promise<void> {
    return this.#reflector.relist();
  }

  close(): void {
    clearInterval(this.#resync);
    this.#listeners.clear();
    this.#reflector.close();
  }

  /** Versions have no order, so "as new as" means that the cache has the version or has had it. */
  async #watchBrings(wanted: [string, string | undefined][], changes: Changes): Promise<boolean> {
    const deadline = performance.now() + WATCH_GRACE_MS;
    for (;;) {
      wanted = wanted.filter(
        ([key, version]) =>
          this.#entries.get(key)?.version !== version && !changes.get(key)?.has(version),
      );
      if (wanted.length === 0) return true;
      if (this.staleness() > 0 || performance.now() > deadline) return false;
      await sleep(GRACE_POLL_MS);
    }
  }

  async #replace(pages: AsyncIterable<Page<O>>): Promise<string> {
    const listed = new Map<string, Entry<T>>();
    let version = '';
    for await (const { items, metadata } of pages) {
      version = metadata.resourceVersion;
      for (const object of items ?? []) listed.set(keyOf(object.metadata), this.#entryOf(object));
    }
    for (const key of this.#entries.keys()) if (!listed.has(key)) this.#set(key, undefined);
    for (const [key, entry] of listed) {
      const known = this.#entries.get(key);
      if (known === undefined || known.version !== entry.version) this.#set(key, entry);
    }
    return version;
  }

  #apply({ type, object }: WatchEvent<O>): void {
    if (type === 'BOOKMARK') return;
    this.#set(keyOf(object.metadata), type === 'DELETED' ? undefined : this.#entryOf(object));
  }

  #entryOf(object: O): Entry<T> {
    return { version: object.metadata.resourceVersion, value: this.#options.slim(object) };
  }

  #set(key: string, entry: Entry<T> | undefined): void {
    const previous = this.#entries.get(key);
    if (entry === undefined && previous === undefined) return;
    if (entry === undefined) this.#entries.delete(key);
    else this.#entries.set(key, entry);
    for (const changes of this.#checks) {
      changes.set(key, (changes.get(key) ?? new Set<string | undefined>()).add(previous?.version));
    }
    for (const listener of this.#listeners) listener(entry?.value, previous?.value);
  }
}

function keyOf({ namespace = '', name }: Pick<ObjectMeta, 'namespace' | 'name'>): string {
  return `${namespace}/${name}`;
}
