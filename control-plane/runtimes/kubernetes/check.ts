import { randomUUID } from 'node:crypto';
import { hasReason } from '../../../shared/kubernetes/errors.ts';
import {
  apiVersionOf,
  EVENTS,
  LEASES,
  PODS,
  POOLS,
  qualifiedName,
  SANDBOX_CLAIMS,
  SNAPSHOTS,
  WORKLOADS,
  type Resource,
} from '../../../shared/kubernetes/resources.ts';
import { createLogger, messageOf } from '../../../shared/logger.ts';
import type { Config } from '../../config/schema.ts';
import type { CreateRequest } from '../../lifecycle/create-request.ts';
import { newSandbox } from '../../lifecycle/new-sandbox.ts';
import type { Finding } from '../backend.ts';
import { connectCluster, requireRuntimeClass, type Cluster } from './cluster.ts';
import { buildManifest, loadBlueprint } from './manifest/manifest.ts';
import { runtimeClassOf } from './manifest/pod.ts';
import { PROVIDERS } from './providers.ts';

const SAMPLE: CreateRequest = {
  image: { uri: 'busybox' },
  entrypoint: ['true'],
  env: {},
  resourceLimits: {},
  credentialProxy: false,
  volumes: [],
  extensions: {},
  metadata: {},
  timeoutMs: 60_000,
  secureAccess: false,
};

export async function checkBackend(config: Config): Promise<Finding[]> {
  const provider = PROVIDERS[config.kubernetes.workload_provider];
  const subject = 'Kubernetes';
  let cluster: Cluster;
  try {
    cluster = await connectCluster(config, createLogger('silent'));
  } catch (error) {
    const mend = 'Set kubernetes.kubeconfig_path, or run the server in a pod.';
    return [{ subject, ok: false, detail: messageOf(error), mend }];
  }
  const { client, namespace } = cluster;
  const readable = (versions: readonly Resource[], optional = false): Promise<Finding> =>
    attempt(versions.map(qualifiedName)[0] ?? '', 'See "Permissions" in docs/kubernetes.md.', () =>
      client.served(versions, namespace).then(
        (served) => `${apiVersionOf(served)} can be read in namespace ${namespace}`,
        (error: unknown) => {
          if (optional && hasReason(error, 'NotServed')) return 'not installed, and optional';
          throw error;
        },
      ),
    );

  try {
    const mend = "Check the kubeconfig, and install the provider's controller with its CRDs.";
    const reach = await attempt(subject, mend, async () => {
      const served = await client.served(WORKLOADS[provider.type], namespace);
      return `${client.connection.server} serves ${apiVersionOf(served)} ${served.kind}`;
    });
    if (!reach.ok) return [reach];
    const extras = provider.poolsAndSnapshots ? [[POOLS], [SNAPSHOTS]] : [SANDBOX_CLAIMS];
    const runtimeClass = runtimeClassOf(config);
    const findRuntimeClass = (): Promise<string> =>
      requireRuntimeClass(cluster, config).then(() => `${runtimeClass} exists`);
    return await Promise.all([
      Promise.resolve(reach),
      attempt(`A new ${provider.kind}`, 'Mend the template file, or the permissions.', () =>
        dryRun(cluster, config),
      ),
      ...[LEASES, PODS, EVENTS].map((resource) => readable([resource])),
      ...extras.map((versions) => readable(versions, true)),
      ...(runtimeClass
        ? [attempt('RuntimeClass', 'Check [secure_runtime].', findRuntimeClass)]
        : []),
    ]);
  } finally {
    client.close();
  }
}

/** Has the API server judge a real manifest, template and all, without storing it. */
async function dryRun({ client, namespace }: Cluster, config: Config): Promise<string> {
  const blueprint = await loadBlueprint(config);
  const resource = await client.served(WORKLOADS[blueprint.provider.type], namespace);
  const now = Date.now();
  const sandbox = newSandbox(
    randomUUID(),
    SAMPLE,
    { kind: 'create', owner: 'check', until: now },
    now,
  );
  const manifest = buildManifest(blueprint, resource, sandbox, SAMPLE);
  await client.connection.call(
    { verb: 'create', resource, namespace },
    { dryRun: 'All', fieldValidation: 'Strict' },
    { ...manifest, apiVersion: apiVersionOf(resource), kind: resource.kind },
  );
  return `would be accepted in namespace ${namespace}`;
}

function attempt(subject: string, mend: string, work: () => Promise<string>): Promise<Finding> {
  return work().then(
    (detail) => ({ subject, ok: true, detail }),
    (error: unknown) => ({ subject, ok: false, detail: messageOf(error), mend }),
  );
}
