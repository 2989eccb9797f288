import type { KubernetesObject } from '../../../shared/kubernetes/objects.ts';
import { POOLS } from '../../../shared/kubernetes/resources.ts';
import { messageOf } from '../../../shared/logger.ts';
import { invalidParameter, type ApiError } from '../../errors.ts';
import type { Pool, PoolCapacity, Pools } from '../backend.ts';
import type { Cluster } from './cluster.ts';
import { explained, kubernetesError, unless } from './errors.ts';
import { checkPodTemplate } from './manifest/template.ts';

interface PoolObject extends KubernetesObject {
  spec?: { capacitySpec?: Partial<PoolCapacity> };
  status?: Pool['status'];
}

/** The `/pools` routes, on the BatchSandbox controller's Pool objects. */
export class KubernetesPools implements Pools {
  readonly #cluster: Cluster;

  constructor(cluster: Cluster) {
    this.#cluster = cluster;
  }

  async create(name: string, template: object, capacitySpec: PoolCapacity): Promise<Pool> {
    const { client, namespace } = this.#cluster;
    try {
      checkPodTemplate(template, 'template');
    } catch (error) {
      throw invalidParameter(messageOf(error));
    }
    const pool = { metadata: { name }, spec: { template, capacitySpec } };
    const made = await call(
      unless(client.create<PoolObject>(POOLS, namespace, pool), 'AlreadyExists'),
    );
    if (made !== undefined) return poolOf(made);
    throw kubernetesError('KUBERNETES::POOL_ALREADY_EXISTS', `Pool ${name} already exists.`);
  }

  async get(name: string): Promise<Pool> {
    const { client, namespace } = this.#cluster;
    const object = await call(client.get<PoolObject>(POOLS, namespace, name));
    if (object === undefined) throw notFound(name);
    return poolOf(object);
  }

  async list(): Promise<Pool[]> {
    const { client, namespace } = this.#cluster;
    return (await call(client.list<PoolObject>(POOLS, { namespace }))).map(poolOf);
  }

  async resize(name: string, capacitySpec: PoolCapacity): Promise<Pool> {
    const { client, namespace } = this.#cluster;
    const patched = client.patch<PoolObject>(POOLS, namespace, name, { spec: { capacitySpec } });
    const object = await call(unless(patched, 'NotFound'));
    if (object === undefined) throw notFound(name);
    return poolOf(object);
  }

  async delete(name: string): Promise<void> {
    const { client, namespace } = this.#cluster;
    if (!(await call(client.delete(POOLS, namespace, name)))) throw notFound(name);
  }
}

function call<T>(request: Promise<T>): Promise<T> {
  return explained(request, 'KUBERNETES::POOL_API_ERROR');
}

function notFound(name: string): ApiError {
  return kubernetesError('KUBERNETES::POOL_NOT_FOUND', `Pool ${name} not found.`);
}

function poolOf({ metadata, spec, status }: PoolObject): Pool {
  const { total = 0, allocated = 0, available = 0, revision = '' } = status ?? {};
  return {
    name: metadata.name,
    capacitySpec: { bufferMax: 0, bufferMin: 0, poolMax: 0, poolMin: 0, ...spec?.capacitySpec },
    status: status && { total, allocated, available, revision },
    createdAt: metadata.creationTimestamp,
  };
}
