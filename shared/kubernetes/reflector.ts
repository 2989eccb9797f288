import { setTimeout as sleep } from 'node:timers/promises';
import { backoffMs } from '../backoff.ts';
import { messageOf, type Logger } from '../logger.ts';
import type { KubernetesClient, Page, Selection, WatchEvent } from './client.ts';
import { hasReason, KubernetesError } from './errors.ts';
import type { KubernetesObject } from './objects.ts';
import { qualifiedName, type Resource } from './resources.ts';

export interface ReflectorOptions extends Selection {
  /** The versions of one resource, the preferred first. */
  readonly resources: readonly Resource[];
  readonly log: Logger;
  /** How long the API server is asked to keep each watch open. */
  readonly watchTimeoutSeconds?: number;
  /** When set, nothing is watched: the objects are listed this often. */
  readonly pollSeconds?: number | undefined;
}

/** Where a reflector writes. Never called while an earlier call is unfinished. */
export interface Mirror<O> {
  /** Resolves to the list's version. Changes nothing unless every page arrives. */
  replace(pages: AsyncIterable<Page<O>>): Promise<string>;
  apply(event: WatchEvent<O>): void;
}

const DEFAULT_WATCH_TIMEOUT_SECONDS = 60;
/** A watch that outlasts its timeout by this share of it has nobody at the other end. */
const WATCH_OVERRUN = 0.25;
/** A watch that ends sooner counts as a failure, so that a flapping server is not hammered. */
const STEADY_WATCH_MS = 900;
const MAX_BACKOFF_MS = 5000;

/** Keeps a mirror in step with the cluster, by one list or one watch at a time. */
export class Reflector<O extends KubernetesObject> {
  /** The version that the cluster serves, from the first list on. */
  resource: Resource | undefined;

  readonly #client: KubernetesClient;
  readonly #options: ReflectorOptions;
  readonly #mirror: Mirror<O>;
  /** Where the next watch begins. Absent when a list is due. */
  #version: string | undefined;
  #lostAt: number | undefined = performance.now();
  #lastComplaint: string | undefined;
  /** Ends the watch or the backoff in progress. */
  #interrupt = new AbortController();
  #awaitingList: (() => void)[] = [];
  #running = false;
  #closed = false;

  constructor(client: KubernetesClient, options: ReflectorOptions, mirror: Mirror<O>) {
    this.#client = client;
    this.#options = options;
    this.#mirror = mirror;
  }

  /** Resolves after a list that began after the call, however many tries that takes, or at `close`. */
  relist(): Promise<void> {
    if (this.#closed) return Promise.resolve();
    const listed = new Promise<void>((resolve) => this.#awaitingList.push(resolve));
    this.#interrupt.abort();
    if (!this.#running) void this.#run();
    return listed;
  }

  staleness(): number {
    return this.#lostAt === undefined ? 0 : performance.now() - this.#lostAt;
  }

  close(): void {
    this.#closed = true;
    this.#interrupt.abort();
    for (const resolve of this.#awaitingList.splice(0)) resolve();
  }

  async #run(): Promise<void> {
    this.#running = true;
    let failures = 0;
    while (!this.#closed) {
      const { signal } = (this.#interrupt = new AbortController());
      let steady = false;
      try {
        if (this.#awaitingList.length > 0) this.#version = undefined;
        if (this.#version === undefined) await this.#list();
        const { pollSeconds } = this.#options;
        steady = await (pollSeconds ? this.#rest(pollSeconds, signal) : this.#watch(signal));
      } catch (error) {
        this.#version = undefined;
        if (!signal.aborted) this.#complain(error);
      }
      if (steady) failures = 0;
      if (steady || signal.aborted) continue;
      this.#lostAt ??= performance.now();
      const pauseMs = backoffMs(++failures, MAX_BACKOFF_MS);
      await sleep(pauseMs, undefined, { signal }).catch(() => undefined);
    }
  }

  async #list(): Promise<void> {
    const { resources, namespace } = this.#options;
    const waiting = this.#awaitingList.length;
    // Asked anew each time, since an upgrade of the CRD may retire the version in use.
    const [only] = resources.length === 1 ? resources : [];
    const resource = only ?? (await this.#client.served(resources, namespace));
    this.#version = await this.#mirror.replace(this.#client.pages(resource, this.#options));
    this.resource = resource;
    this.#lostAt = undefined;
    for (const resolve of this.#awaitingList.splice(0, waiting)) resolve();
  }

  /** Resolves to whether the watch stayed open for a while. */
  async #watch(interrupt: AbortSignal): Promise<boolean> {
    const [resource, resourceVersion] = [this.resource, this.#version];
    if (resource === undefined || resourceVersion === undefined || interrupt.aborted) return false;
    const timeoutSeconds = this.#options.watchTimeoutSeconds ?? DEFAULT_WATCH_TIMEOUT_SECONDS;
    const began = performance.now();
    let heardAt = began;

    const end = new AbortController();
    interrupt.addEventListener('abort', () => end.abort());
    const deadline = setTimeout(() => end.abort(), timeoutSeconds * 1000 * (1 + WATCH_OVERRUN));
    try {
      const from = { resourceVersion, timeoutSeconds };
      const events = await this.#client.watch<O>(resource, this.#options, from, end.signal);
      this.#regain(resource);
      for await (const event of events) {
        heardAt = performance.now();
        this.#mirror.apply(event);
        this.#version = event.object.metadata.resourceVersion;
      }
    } finally {
      clearTimeout(deadline);
      if (end.signal.aborted && !interrupt.aborted) this.#lostAt ??= heardAt;
    }
    if (end.signal.aborted && !interrupt.aborted) {
      throw new Error(`The watch on ${qualifiedName(resource)} went silent`);
    }
    return performance.now() - began >= STEADY_WATCH_MS;
  }

  async #rest(seconds: number, interrupt: AbortSignal): Promise<true> {
    this.#lastComplaint = undefined;
    this.#version = undefined;
    await sleep(seconds * 1000, undefined, { signal: interrupt });
    return true;
  }

  #regain(resource: Resource): void {
    this.#lostAt = undefined;
    if (this.#lastComplaint === undefined) return;
    this.#lastComplaint = undefined;
    this.#options.log.info(`Following ${qualifiedName(resource)} again`);
  }

  /** Once for each cause, however long it lasts. A version too old to watch from is routine. */
  #complain(error: unknown): void {
    const message = messageOf(error);
    if (message === this.#lastComplaint) return;
    if (error instanceof KubernetesError && error.status === 410) return;
    this.#lastComplaint = message;
    const needsAPerson = hasReason(error, 'NotPermitted') || hasReason(error, 'NotServed');
    this.#options.log[needsAPerson ? 'error' : 'warn'](message);
  }
}
