import { ApiError } from '../../../errors.ts';
import type { Activity, Sandbox } from '../../../lifecycle/sandbox.ts';
import type { SandboxStore, StoreListener } from '../../../store/sandbox-store.ts';
import { explained, kubernetesError, unavailable } from '../errors.ts';
import type { Workloads } from '../watch/workloads.ts';
import { Drafts, type DraftOptions } from './drafts.ts';
import { withLease, type Lease, type Leases } from './leases.ts';
import { changesOf, sourceOf, type Workload } from './record.ts';

const MAX_ATTEMPTS = 20;

/**
 * A sandbox's record is its object, with the activity from its Lease. Only before there is an
 * object, and after a create has failed, is it a draft. Where there are both, the object counts.
 */
export class KubernetesStore implements SandboxStore {
  readonly drafts: Drafts;
  readonly #workloads: Workloads;
  readonly #leases: Leases;
  readonly #records = new Map<string, Sandbox>();
  readonly #listeners = new Set<StoreListener>();

  constructor(workloads: Workloads, leases: Leases, draftOptions: DraftOptions) {
    this.#workloads = workloads;
    this.#leases = leases;
    this.drafts = new Drafts(draftOptions, (id) => this.#publish(id));
    workloads.cache.subscribe((next, previous) => {
      for (const id of new Set([previous?.id, next?.id])) this.#publish(id);
    });
    leases.collection.cache.subscribe((next, previous) => {
      this.#publish(workloads.peek((next ?? previous)?.name ?? '')?.id);
    });
  }

  peek(id: string): Sandbox | undefined {
    return this.#records.get(id);
  }

  all(): Iterable<Sandbox> {
    return this.#records.values();
  }

  async view(id: string): Promise<Sandbox | undefined> {
    const known = this.peek(id);
    if (known !== undefined && sourceOf(known) !== undefined && this.#workloads.isWatched)
      return known;
    try {
      return await this.load(id);
    } catch (error) {
      if (known !== undefined && error instanceof ApiError && error.status === 503) return known;
      throw error;
    }
  }

  async load(id: string): Promise<Sandbox | undefined> {
    // A record moves between draft and object by being both for a moment. Looking for the draft
    // before and after the object finds it whichever way it is going.
    const before = this.#workloads.peekById(id) ? undefined : await this.drafts.load(id);
    const workload = await explained(this.#workloads.readById(id));
    if (workload === undefined) return (await this.drafts.load(id)) ?? before;
    const { collection } = this.#leases;
    const hasLease = workload.record?.idlePolicy !== undefined && collection.isOpen;
    return recordOf(
      workload,
      hasLease ? await explained(collection.read(workload.name)) : undefined,
    );
  }

  async refresh(): Promise<void> {
    await Promise.all([this.drafts.refresh(), this.#workloads.refresh()]);
  }

  async insert(sandbox: Sandbox): Promise<Sandbox | undefined> {
    const { id, requestDigest } = sandbox;
    const stored = this.#workloads.peekById(id)
      ? undefined
      : await this.drafts.put(undefined, sandbox);
    // Only an id from an idempotency key can belong to an object that the watch has yet to bring.
    if (stored === undefined || requestDigest === undefined) return stored;
    let free = false;
    try {
      free = (await explained(this.#workloads.readById(id))) === undefined;
    } finally {
      if (!free) await this.drafts.take(id);
    }
    return free ? stored : undefined;
  }

  async replace(previous: Sandbox, next: Sandbox): Promise<Sandbox | undefined> {
    const source = sourceOf(previous);
    if (source === undefined) return this.drafts.put(previous, next);
    const changes = changesOf(this.#workloads.provider, previous, next);
    if (changes === undefined) return previous;
    const written = await explained(this.#workloads.patch(source, changes));
    // An object that was being deleted anyway drops out of sight with this very write.
    return written && (this.#current(written) ?? next);
  }

  /** Turns a draft into its object. Safe to repeat. */
  async embody(sandbox: Sandbox, manifestOf: (record: Sandbox) => object): Promise<Workload> {
    const { id } = sandbox;
    const name = this.#workloads.provider.objectName(id);
    const carried = this.drafts.peek(id) ?? sandbox;
    let workload =
      (await explained(this.#workloads.create(name, manifestOf(carried)))) ??
      (await explained(this.#workloads.readById(id)));

    // What was written to the draft while the object was being made must not be lost.
    const last = (await this.drafts.take(id)) ?? carried;
    const changes = changesOf(this.#workloads.provider, carried, last);
    while (workload !== undefined && changes !== undefined) {
      if (await explained(this.#workloads.patch(workload, changes))) break;
      workload = await explained(this.#workloads.readById(id));
    }
    if (workload !== undefined) return workload;
    throw kubernetesError('KUBERNETES::API_ERROR', `The name ${name} belongs to another object`);
  }

  /** Turns an object back into a draft. Safe to repeat. */
  async disembody({ id, uid }: Workload): Promise<void> {
    for (let attempt = 0; attempt < MAX_ATTEMPTS; attempt++) {
      const workload = await this.#workloads.readById(id);
      if (workload?.record === undefined || workload.uid !== uid) return;
      const draft = await this.drafts.put(await this.drafts.load(id), workload.record);
      // What is written to the object after this copy must not go with it: a DELETE, above all.
      const copied = { uid, resourceVersion: workload.version };
      if (draft !== undefined && (await this.#workloads.delete(workload.name, copied))) return;
    }
    throw unavailable(`The object of sandbox ${id} keeps changing`);
  }

  async remove(id: string): Promise<void> {
    await this.drafts.take(id);
  }

  async recordActivity(id: string, activity: Activity): Promise<void> {
    const workload = this.#workloads.peekById(id);
    if (workload?.record?.idlePolicy === undefined) return;
    await explained(this.#leases.record(workload.name, activity));
  }

  /** The API server answers a write only once it is durable. */
  sync(): Promise<void> {
    return Promise.resolve();
  }

  subscribe(listener: StoreListener): () => void {
    this.#listeners.add(listener);
    return () => this.#listeners.delete(listener);
  }

  #current(workload: Workload | undefined): Sandbox | undefined {
    return workload && recordOf(workload, this.#leases.collection.peek(workload.name));
  }

  #publish(id: string | undefined): void {
    if (id === undefined) return;
    const record = this.#current(this.#workloads.peekById(id)) ?? this.drafts.peek(id);
    if (record === this.#records.get(id)) return;
    if (record === undefined) this.#records.delete(id);
    else this.#records.set(id, record);
    for (const listener of this.#listeners) listener(id, record);
  }
}

function recordOf(workload: Workload, lease: Lease | undefined): Sandbox | undefined {
  return workload.record && withLease(workload.record, workload, lease);
}
