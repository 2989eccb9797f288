import { IDLE_POLICY_KEYS } from '../../../../shared/idle-policy.ts';
import type { JsonObject } from '../../../../shared/json.ts';
import { LIFECYCLE_ANNOTATION } from '../../../../shared/kubernetes/keys.ts';
import type { KubernetesObject } from '../../../../shared/kubernetes/objects.ts';
import { SANDBOX_CLAIMS } from '../../../../shared/kubernetes/resources.ts';
import type { Cluster } from '../cluster.ts';
import { unless } from '../errors.ts';
import { POLICY_SOURCE_ANNOTATION } from '../keys.ts';
import type { Workload } from '../store/record.ts';
import { Collection, type Versioned } from './collection.ts';
import { WorkQueue } from './work-queue.ts';
import type { Workloads } from './workloads.ts';

interface ClaimObject extends KubernetesObject {
  spec?: { lifecycle?: JsonObject };
  status?: { sandbox?: { name?: string } };
}

interface Claim extends Versioned {
  readonly sandboxName?: string;
  /** Unchecked: it is judged where it is enforced, on the Sandbox. */
  readonly policyText?: string;
}

/** Passes each SandboxClaim's idle policy on to its Sandbox. */
export class SandboxClaims {
  readonly collection: Collection<ClaimObject, Claim>;
  readonly #cluster: Cluster;
  readonly #workloads: Workloads;
  readonly #bySandbox = new Map<string, Claim>();
  readonly #queue: WorkQueue;

  constructor(cluster: Cluster, workloads: Workloads) {
    this.#cluster = cluster;
    this.#workloads = workloads;
    this.collection = new Collection(cluster, SANDBOX_CLAIMS, readClaim);
    this.#queue = new WorkQueue("pass on a claim's idle policy", cluster.log, (name) =>
      this.#pass(name),
    );
    this.collection.cache.subscribe((next, previous) => {
      if (previous?.sandboxName !== undefined) this.#bySandbox.delete(previous.sandboxName);
      if (next?.sandboxName === undefined) return;
      this.#bySandbox.set(next.sandboxName, next);
      this.#queue.add(next.sandboxName);
    });
    workloads.cache.subscribe((next) => {
      if (next !== undefined && this.#bySandbox.has(next.name)) this.#queue.add(next.name);
    });
  }

  /**
   * A live claim would make a deleted Sandbox anew. An expired one does not, and its own
   * `shutdownPolicy` says whether it stays.
   */
  async expire(workload: Workload): Promise<void> {
    const claim = this.#bySandbox.get(workload.name);
    if (claim === undefined) return;
    const { client, namespace } = this.#cluster;
    const spec = { lifecycle: { shutdownTime: new Date().toISOString() } };
    await unless(
      client.patch(this.collection.resource, namespace, claim.name, { spec }),
      'NotFound',
    );
  }

  close(): void {
    this.#queue.close();
    this.collection.close();
  }

  async #pass(name: string): Promise<boolean> {
    const claim = this.#bySandbox.get(name);
    const workload = this.#workloads.peek(name);
    if (claim === undefined || workload === undefined || isPassed(claim, workload)) return true;
    // A replica whose watch is behind would undo the others' work, over and over.
    await this.collection.verify(claim.name);
    if (claim !== this.#bySandbox.get(name)) return false;
    const annotations = {
      [LIFECYCLE_ANNOTATION]: claim.policyText ?? null,
      [POLICY_SOURCE_ANNOTATION]: claim.policyText === undefined ? null : claim.name,
    };
    return (await this.#workloads.patch(workload, { metadata: { annotations } })) !== undefined;
  }
}

/** A claim without a policy takes back only what it gave. */
function isPassed(claim: Claim, { policyText, policySource }: Workload): boolean {
  if (claim.policyText === undefined) return policySource === undefined;
  return policyText === claim.policyText && policySource === claim.name;
}

function readClaim({ metadata, spec, status }: ClaimObject): Claim {
  // The claim's own `spec.lifecycle` also holds its shutdown time, which is no part of the policy.
  const fields = Object.entries(spec?.lifecycle ?? {}).filter(([key]) =>
    IDLE_POLICY_KEYS.includes(key),
  );
  const inSpec = fields.length > 0 ? JSON.stringify(Object.fromEntries(fields)) : undefined;
  return {
    name: metadata.name,
    version: metadata.resourceVersion,
    sandboxName: status?.sandbox?.name || undefined,
    policyText: metadata.annotations?.[LIFECYCLE_ANNOTATION] || inSpec,
  };
}
