import { ENDPOINTS_ANNOTATION, ID_LABEL } from '../../../shared/kubernetes/keys.ts';
import { dns1035Name } from '../../../shared/kubernetes/names.ts';
import type { WorkloadProvider } from '../../../shared/kubernetes/resources.ts';
import type { Cluster } from './cluster.ts';

export interface SandboxFields {
  namespace?: string;
  labels?: Record<string, string | undefined>;
  annotations?: Record<string, string>;
  spec?: object;
}

const POD = { spec: { containers: [{ name: 'sandbox', image: 'python:3.12' }] } };
const TASKS = { taskFailed: 0, taskPending: 0, taskRunning: 0, taskSucceed: 0, taskUnknown: 0 };

/** Makes sandbox objects by hand, and writes what a controller would write on them. */
export function sandboxObjects(cluster: Cluster, provider: WorkloadProvider) {
  const { client } = cluster;
  const batch = provider === 'batchsandbox';
  const resource = cluster.resource(batch ? 'BatchSandbox' : 'Sandbox');
  const nameOf = (id: string) => (batch ? id : dns1035Name(id));
  const patch = (id: string, change: object, namespace = cluster.namespace, part?: string) =>
    client.patch(resource, namespace, nameOf(id), change, part);

  const create = (id: string, fields: SandboxFields = {}) => {
    const { namespace = cluster.namespace, labels, annotations, spec } = fields;
    return client.create(resource, namespace, {
      metadata: { name: nameOf(id), labels: { [ID_LABEL]: id, ...labels }, annotations },
      spec: { ...(batch ? { replicas: 1, template: POD } : { podTemplate: POD }), ...spec },
    });
  };

  const makeReady = async (id: string, address: string, namespace?: string) => {
    if (batch) {
      const annotations = { [ENDPOINTS_ANNOTATION]: JSON.stringify([address]) };
      await patch(id, { metadata: { annotations } }, namespace);
    }
    const lastTransitionTime = new Date().toISOString();
    const ready = {
      type: 'Ready',
      status: 'True',
      reason: 'Ready',
      message: '',
      lastTransitionTime,
    };
    const status = batch
      ? { phase: 'Succeed', replicas: 1, allocated: 1, ready: 1, ...TASKS }
      : { podIPs: [address], conditions: [ready] };
    return patch(id, { status }, namespace, 'status');
  };

  return {
    resource,
    create,
    patch,
    makeReady,
    createReady: async (id: string, address: string, fields: SandboxFields = {}) => {
      await create(id, fields);
      return makeReady(id, address, fields.namespace);
    },
    delete: (id: string, namespace = cluster.namespace) =>
      client.delete(resource, namespace, nameOf(id)),
  };
}
