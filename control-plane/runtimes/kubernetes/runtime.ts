import { authority } from '../../../shared/route.ts';
import { lifecycleError } from '../../errors.ts';
import type { CreateRequest, LaunchSpec } from '../../lifecycle/create-request.ts';
import type { Observation, Sandbox } from '../../lifecycle/sandbox.ts';
import type { Pools } from '../backend.ts';
import type { Diagnostics, Runtime } from '../runtime.ts';
import { Attachments } from './attachments.ts';
import type { Cluster } from './cluster.ts';
import { PodDiagnostics } from './diagnostics.ts';
import { explained, kubernetesError } from './errors.ts';
import { buildManifest, checkRequest, type Blueprint } from './manifest/manifest.ts';
import { awaitStart } from './startup.ts';
import type { Leases } from './store/leases.ts';
import type { KubernetesStore } from './store/store.ts';
import type { SandboxClaims } from './watch/sandbox-claims.ts';
import type { Workloads } from './watch/workloads.ts';

export interface RuntimeParts {
  readonly cluster: Cluster;
  readonly blueprint: Blueprint;
  readonly workloads: Workloads;
  readonly leases: Leases;
  readonly store: KubernetesStore;
  readonly pools?: Pools;
  readonly claims?: SandboxClaims;
}

/** The controller picks the pool. */
const ANY_POOL = '*';
const MAX_ATTEMPTS = 20;

/** Says in the objects what is wanted. The provider's controller does the rest. */
export class KubernetesRuntime implements Runtime {
  readonly dialect = 'KUBERNETES';
  readonly diagnostics: Diagnostics;
  readonly #parts: RuntimeParts;
  readonly #attachments: Attachments;

  constructor(parts: RuntimeParts) {
    const { cluster, workloads, blueprint } = parts;
    this.#parts = parts;
    this.#attachments = new Attachments(cluster, blueprint.config.storage.volume_default_size);
    this.diagnostics = new PodDiagnostics(cluster, workloads);
  }

  async validate(request: CreateRequest): Promise<void> {
    const { blueprint, pools, leases } = this.#parts;
    checkRequest(blueprint, request);
    if (request.poolRef !== undefined && request.poolRef !== ANY_POOL)
      await pools?.get(request.poolRef);
    if (request.idlePolicy !== undefined) await explained(leases.collection.open());
    await explained(this.#attachments.check(request));
  }

  async create(sandbox: Sandbox, spec: LaunchSpec, signal: AbortSignal): Promise<Observation> {
    const { cluster, blueprint, workloads, store } = this.#parts;
    const workload = await store.embody(sandbox, (record) =>
      buildManifest(blueprint, workloads.resource, record, spec),
    );
    await explained(this.#attachments.create(sandbox.id, spec, workloads.ownerReference(workload)));
    return awaitStart(cluster, workloads, workload, signal);
  }

  async observe({ id }: Sandbox): Promise<Observation | undefined> {
    return (await explained(this.#parts.workloads.readById(id)))?.record?.observed;
  }

  /** Both providers have one way to stop, which frees the pod. */
  stop({ id }: Sandbox): Promise<Observation> {
    return explained(this.#setPaused(id, true));
  }

  start({ id }: Sandbox): Promise<Observation> {
    return explained(this.#setPaused(id, false));
  }

  remove(sandbox: Sandbox): Promise<void> {
    return explained(this.#remove(sandbox));
  }

  endpoint({ id, observed }: Sandbox, port: number): string {
    if (observed.location !== undefined) return authority(observed.location.address, port);
    const message = `Sandbox ${id} has no pod address: it is ${observed.state}.`;
    throw kubernetesError('KUBERNETES::POD_IP_NOT_AVAILABLE', message);
  }

  async #remove({ id }: Sandbox): Promise<void> {
    const { workloads, store, claims } = this.#parts;
    const workload = await workloads.readById(id);
    if (workload?.record === undefined) return;
    const { operation, ending } = workload.record;
    await claims?.expire(workload);
    // A create that failed stays to be read, so its record has to outlive the object.
    if (operation?.acknowledged === true && ending === undefined) await store.disembody(workload);
    else await workloads.delete(workload.name, { uid: workload.uid });
  }

  async #setPaused(id: string, paused: boolean): Promise<Observation> {
    const { workloads } = this.#parts;
    const reached = paused ? ['Pausing', 'Paused'] : ['Resuming', 'Running'];
    let workload = await workloads.readById(id);
    for (let attempt = 0; attempt < MAX_ATTEMPTS; attempt++) {
      if (workload?.record === undefined) {
        throw lifecycleError('KUBERNETES::SANDBOX_NOT_FOUND', `Sandbox ${id} not found.`);
      }
      const { observed } = workload.record;
      if (reached.includes(observed.state)) return observed;
      if (observed.state !== (paused ? 'Running' : 'Paused')) {
        const message = `Sandbox ${id} cannot be ${paused ? 'paused' : 'resumed'}: it is ${observed.state}.`;
        throw lifecycleError('KUBERNETES::INVALID_STATE', message);
      }
      // A BatchSandbox that failed to do it still has the request, and acts only on a change.
      const again = workload.pause === paused;
      const spec = again
        ? { pause: null }
        : workloads.provider.modeSpec(paused, workloads.resource);
      const written = await workloads.patch(workload, { spec });
      if (written?.record !== undefined && !again) return written.record.observed;
      workload = written ?? (await workloads.readById(id));
    }
    throw lifecycleError('SANDBOX::BUSY', `Sandbox ${id} keeps changing. Try again.`);
  }
}
