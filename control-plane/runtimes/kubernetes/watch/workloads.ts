import type { V1OwnerReference } from '@kubernetes/client-node';
import { objectNames } from '../../../../shared/kubernetes/names.ts';
import { apiVersionOf, WORKLOADS } from '../../../../shared/kubernetes/resources.ts';
import type { Cluster } from '../cluster.ts';
import type { Provider } from '../providers.ts';
import { readWorkload, type Workload, type WorkloadObject } from '../store/record.ts';
import { Collection } from './collection.ts';

/** The provider's objects, found by sandbox id. */
export class Workloads extends Collection<WorkloadObject, Workload> {
  readonly provider: Provider;

  constructor(cluster: Cluster, provider: Provider, minTtlSeconds: number) {
    super(cluster, WORKLOADS[provider.type], (object) =>
      readWorkload(provider, object, minTtlSeconds),
    );
    this.provider = provider;
    this.cache.subscribe((next, previous) => {
      if (next?.policyProblem === undefined || next.policyProblem === previous?.policyProblem)
        return;
      cluster.log.warn(
        { sandbox: next.id },
        `The idle policy is not enforced: ${next.policyProblem}`,
      );
    });
  }

  /** From memory. */
  peekById(id: string): Workload | undefined {
    return objectNames(id)
      .map((name) => this.peek(name))
      .find((workload) => stands(workload, id));
  }

  /** From the cluster itself. */
  async readById(id: string): Promise<Workload | undefined> {
    const likeliest = this.peekById(id)?.name ?? this.provider.objectName(id);
    for (const name of new Set([likeliest, ...objectNames(id)])) {
      const workload = await this.read(name);
      if (stands(workload, id)) return workload;
    }
    return undefined;
  }

  /** Makes what carries it go when the object goes. */
  ownerReference({ name, uid }: Workload): V1OwnerReference {
    return { apiVersion: apiVersionOf(this.resource), kind: this.resource.kind, name, uid };
  }
}

function stands(workload: Workload | undefined, id: string): boolean {
  return workload?.id === id && workload.record !== undefined;
}
