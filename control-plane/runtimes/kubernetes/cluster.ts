import { connectKubernetes, type KubernetesClient } from '../../../shared/kubernetes/client.ts';
import { RUNTIME_CLASSES } from '../../../shared/kubernetes/resources.ts';
import type { Logger } from '../../../shared/logger.ts';
import type { Config } from '../../config/schema.ts';
import { runtimeClassOf } from './manifest/pod.ts';

/** The namespace that the server works in, and the way there. */
export interface Cluster {
  readonly client: KubernetesClient;
  readonly namespace: string;
  readonly settings: Config['kubernetes'];
  readonly log: Logger;
}

export async function connectCluster(
  { kubernetes: settings }: Config,
  log: Logger,
): Promise<Cluster> {
  const client = await connectKubernetes({
    kubeconfig: settings.kubeconfig_path,
    skipTlsVerify: settings.insecure_skip_tls_verify,
    readLimit: { qps: settings.read_qps, burst: settings.read_burst },
    writeLimit: { qps: settings.write_qps, burst: settings.write_burst },
  });
  const namespace = settings.namespace ?? (client.connection.namespace || 'default');
  return { client, namespace, settings, log };
}

/** Without its RuntimeClass, no pod could be made. */
export async function requireRuntimeClass({ client }: Cluster, config: Config): Promise<void> {
  const name = runtimeClassOf(config);
  if (name === undefined || (await client.get(RUNTIME_CLASSES, undefined, name))) return;
  throw new Error(
    `The cluster has no RuntimeClass ${name}. Create it, or change secure_runtime.k8s_runtime_class.`,
  );
}
