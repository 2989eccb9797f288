import { randomUUID } from 'node:crypto';
import { within } from '../../shared/within.ts';
import { asApiError, lifecycleError } from '../errors.ts';
import type { Snapshots } from '../runtimes/backend.ts';
import type { Context } from './context.ts';
import type { CreateRequest, LaunchSpec } from './create-request.ts';
import { idempotentId, newSandbox, requestDigest } from './new-sandbox.ts';
import { deletedEarly, type Launch, type Operations } from './operations.ts';
import type { Sandbox } from './sandbox.ts';
import type { Scheduler } from './scheduler.ts';
import type { CreateOptions } from './service.ts';

export interface ProvisionerParts {
  readonly scheduler: Scheduler;
  readonly operations: Operations;
  readonly snapshots?: Snapshots;
  /** Shared by all replicas, and by nobody else. */
  readonly secret: string;
}

/** One create call. With an `Idempotency-Key`, every retry has the same `id` and `digest`. */
interface Order {
  readonly id: string;
  readonly digest?: string;
  readonly request: CreateRequest;
  /** How long the client waits before it is told `Pending`. */
  readonly waitMs: number;
}

/** How long a client waits for the remains of a failed try to go. */
const CLEAN_UP_WAIT_MS = 20_000;

/** A round is lost only to another call with the same key, whose create then fails. */
const MAX_ROUNDS = 3;

/** The create call: stores the record, has the scheduler start it, and waits a while for that. */
export class Provisioner {
  readonly #context: Context;
  readonly #parts: ProvisionerParts;

  constructor(context: Context, parts: ProvisionerParts) {
    this.#context = context;
    this.#parts = parts;
  }

  async create(request: CreateRequest, options: CreateOptions): Promise<Sandbox> {
    const { waitMs, idempotencyKey: key } = options;
    const id = key === undefined ? randomUUID() : idempotentId(this.#parts.secret, key);
    const digest = key === undefined ? undefined : requestDigest(key, request);
    const order: Order = { id, digest, request, waitMs };
    for (let round = 0; round < MAX_ROUNDS; round++) {
      const sandbox = (await this.#rejoin(order)) ?? (await this.#launch(order));
      if (sandbox === undefined) continue;
      await this.#context.store.sync();
      return sandbox;
    }
    throw lifecycleError('SANDBOX::BUSY', 'A create with this Idempotency-Key is being undone.');
  }

  /** The sandbox that an earlier call with the same key made, if there is one. */
  async #rejoin({ id, digest, request, waitMs }: Order): Promise<Sandbox | undefined> {
    const { store, records } = this.#context;
    const first = digest === undefined ? undefined : await store.load(id);
    if (first === undefined) return undefined;
    if (first.requestDigest !== digest) {
      const message = `This Idempotency-Key was used for a different request, which made ${id}.`;
      throw lifecycleError('SANDBOX::IDEMPOTENCY_CONFLICT', message);
    }
    await records.until(id, ({ operation }) => operation?.kind !== 'create', waitMs);
    const sandbox = await records.update(id, async (current) =>
      current.operation?.kind === 'create'
        ? acknowledge(current, await this.#resolveSnapshot(request))
        : current,
    );
    if (sandbox?.ending === undefined) return sandbox;
    await records.untilRemoved(id, CLEAN_UP_WAIT_MS);
    return undefined;
  }

  /** Resolves to `undefined` if a create with the same key got there first. */
  async #launch(order: Order): Promise<Sandbox | undefined> {
    const { runtime, records, report } = this.#context;
    const { scheduler, operations } = this.#parts;
    const { id, request, waitMs } = order;
    const spec = await this.#resolveSnapshot(request);
    await runtime.validate(spec);

    const launch: Launch = { spec };
    const stored = await records.inTurn(id, () => this.#insert(order, launch));
    if (stored === undefined) return undefined;
    report(id, { type: 'created', expiresAt: stored.expiresAt ?? undefined });

    const provisioned = scheduler
      .drive(id)
      .catch((error: unknown) => void (launch.error ??= asApiError(error)))
      .finally(() => operations.launches.delete(id));
    return waitMs === 0 ? stored : this.#awaitOutcome(order, launch, provisioned);
  }

  /** Leaves `launch` with the operations if, and only if, the record was stored. */
  async #insert(order: Order, launch: Launch): Promise<Sandbox | undefined> {
    const { id, digest, request, waitMs } = order;
    const { launches } = this.#parts.operations;
    if (launches.has(id)) return undefined;
    const at = this.#parts.scheduler.circumstances();
    const record = {
      ...newSandbox(id, request, at.claim('create'), at.now),
      requestDigest: digest,
    };

    // Before the insert, which the scheduler may hear of first.
    launches.set(id, launch);
    let stored: Sandbox | undefined;
    try {
      const first = waitMs === 0 ? acknowledge(record, launch.spec) : record;
      stored = await this.#context.store.insert(first);
    } finally {
      if (stored === undefined) launches.delete(id);
    }
    return stored;
  }

  /** The sandbox once it runs, or while it is still `Pending` when the client's wait is over. */
  async #awaitOutcome(
    { id, waitMs }: Order,
    launch: Launch,
    provisioned: Promise<void>,
  ): Promise<Sandbox> {
    await within(waitMs, provisioned);
    const sandbox = await this.#context.records.update(id, (current) =>
      launch.error === undefined ? acknowledge(current, launch.spec) : current,
    );
    if (launch.error !== undefined) {
      // The client hears of the failure once nothing of the attempt is left.
      await within(CLEAN_UP_WAIT_MS, provisioned);
      throw launch.error;
    }
    if (sandbox === undefined || sandbox.ending !== undefined) throw deletedEarly(id);
    return sandbox;
  }

  async #resolveSnapshot(request: CreateRequest): Promise<CreateRequest> {
    const { snapshotId } = request;
    if (snapshotId === undefined) return request;
    const snapshot = await this.#parts.snapshots?.get(snapshotId);
    if (snapshot === undefined) {
      throw lifecycleError('SNAPSHOT::NOT_FOUND', `Snapshot ${snapshotId} not found.`);
    }
    if (snapshot.state !== 'Ready' || snapshot.image === undefined) {
      throw lifecycleError('SNAPSHOT::NOT_READY', `Snapshot ${snapshotId} is ${snapshot.state}.`);
    }
    return { ...request, image: { uri: snapshot.image } };
  }
}

/** From here on, the create has to be finished even if this replica dies. */
function acknowledge(sandbox: Sandbox, spec: LaunchSpec): Sandbox {
  const { operation, ending } = sandbox;
  if (operation?.kind !== 'create' || operation.acknowledged || ending !== undefined) {
    return sandbox;
  }
  return { ...sandbox, operation: { ...operation, acknowledged: true, spec } };
}
