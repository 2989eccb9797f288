import { randomUUID } from 'node:crypto';
import { asApiError, lifecycleError } from '../errors.ts';
import type { Snapshots } from '../runtimes/backend.ts';
import type { Context } from './context.ts';
import type { CreateRequest, LaunchSpec } from './create-request.ts';
import { idempotentId, newSandbox, requestDigest } from './new-sandbox.ts';
import { interrupted, type Launch, type Operations } from './operations.ts';
import type { Sandbox } from './sandbox.ts';
import type { Scheduler } from './scheduler.ts';
import type { CreateOptions } from './service.ts';
import { within } from '../../shared/within.ts';

export interface ProvisionerParts {
  readonly scheduler: Scheduler;
  readonly operations: Operations;
  readonly snapshots?: Snapshots;
  /** Shared by all replicas, and by nobody else. */
  readonly secret: string;
}

/** How long a retry waits for the remains of its failed first try to go. */
const CLEAN_UP_WAIT_MS = 20_000;

/** The create call: stores the record, has the scheduler start it, and waits a while for that. */
export class Provisioner {
  readonly #context: Context;
  readonly #parts: ProvisionerParts;

  constructor(context: Context, parts: ProvisionerParts) {
    this.#context = context;
    this.#parts = parts;
  }

  async create(request: CreateRequest, options: CreateOptions): Promise<Sandbox> {
    const key = options.idempotencyKey;
    const id = key === undefined ? randomUUID() : idempotentId(this.#parts.secret, key);
    const digest = key === undefined ? undefined : requestDigest(key, request);
    for (let attempt = 0; attempt < 3; attempt++) {
      const sandbox =
        (digest === undefined ? undefined : await this.#rejoin(id, digest, request, options)) ??
        (await this.#launch(id, digest, request, options));
      if (sandbox === undefined) continue;
      await this.#context.store.sync();
      return sandbox;
    }
    throw lifecycleError('SANDBOX::BUSY', 'A create with this Idempotency-Key is being undone.');
  }

  /** Resolves to `undefined` if a create with the same key got there first. */
  async #launch(
    id: string,
    digest: string | undefined,
    request: CreateRequest,
    { waitMs }: CreateOptions,
  ): Promise<Sandbox | undefined> {
    const { runtime, store, records, report } = this.#context;
    const { scheduler, operations } = this.#parts;
    const launch: Launch = { spec: await this.#resolveSnapshot(request) };
    await runtime.validate({ ...request, ...launch.spec });

    const at = scheduler.circumstances();
    const record = {
      ...newSandbox(id, request, at.claim('create'), at.now),
      requestDigest: digest,
    };
    const background = waitMs === 0;
    const stored = await records.inTurn(id, async () => {
      if (operations.launches.has(id)) return undefined;
      // Before the insert, which the scheduler may hear of first.
      operations.launches.set(id, launch);
      let inserted: Sandbox | undefined;
      try {
        return (inserted = await store.insert(
          background ? acknowledge(record, launch.spec) : record,
        ));
      } finally {
        if (inserted === undefined) operations.launches.delete(id);
      }
    });
    if (stored === undefined) return undefined;
    report(id, { type: 'created', expiresAt: stored.expiresAt ?? undefined });

    const driven = scheduler
      .drive(id)
      .catch((error: unknown) => void (launch.error ??= asApiError(error)))
      .finally(() => operations.launches.delete(id));
    if (background) return stored;
    await within(waitMs, driven);
    const sandbox = await records.update(id, (current) =>
      launch.error === undefined ? acknowledge(current, launch.spec) : current,
    );
    if (launch.error !== undefined) {
      // The client hears of the failure once nothing of the attempt is left.
      await within(CLEAN_UP_WAIT_MS, driven);
      throw launch.error;
    }
    if (sandbox === undefined || sandbox.ending !== undefined)
      throw interrupted(id, 'it was deleted');
    return sandbox;
  }

  /** The sandbox that an earlier call with the same key made, if there is one. */
  async #rejoin(
    id: string,
    digest: string,
    request: CreateRequest,
    { waitMs }: CreateOptions,
  ): Promise<Sandbox | undefined> {
    const { store, records } = this.#context;
    const first = await store.load(id);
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
    await records.until(id, () => false, CLEAN_UP_WAIT_MS);
    return undefined;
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
  if (operation?.kind !== 'create' || operation.acknowledged || ending !== undefined)
    return sandbox;
  return { ...sandbox, operation: { ...operation, acknowledged: true, spec } };
}
