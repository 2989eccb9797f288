import type { V1PodTemplateSpec } from '@kubernetes/client-node';
import type { JsonObject } from '../../../../shared/json.ts';
import { ID_LABEL } from '../../../../shared/kubernetes/keys.ts';
import { isLabelValue } from '../../../../shared/kubernetes/names.ts';
import type { Resource } from '../../../../shared/kubernetes/resources.ts';
import type { Config } from '../../../config/schema.ts';
import { invalidParameter, lifecycleError } from '../../../errors.ts';
import type { CreateRequest, LaunchSpec } from '../../../lifecycle/create-request.ts';
import type { Sandbox } from '../../../lifecycle/sandbox.ts';
import { ISOLATION_EXTENSION, wantsIsolation } from '../../execd-layout.ts';
import { RESERVED_PREFIX } from '../../prefixes.ts';
import { MANUAL_CLEANUP_LABEL, SNAPSHOT_ID_LABEL } from '../keys.ts';
import { PROVIDERS, type Provider } from '../providers.ts';
import { annotationsOf, extensionAnnotations, present, timestamp } from '../store/annotations.ts';
import { taskTemplate } from './command.ts';
import { mergeTemplate } from './merge.ts';
import { buildPod } from './pod.ts';
import { loadTemplate } from './template.ts';

/** What the server's settings contribute to every object. */
export interface Blueprint {
  readonly provider: Provider;
  readonly config: Config;
  readonly template: JsonObject;
}

export async function loadBlueprint(config: Config): Promise<Blueprint> {
  const provider = PROVIDERS[config.kubernetes.workload_provider];
  const path = provider.templateFile(config);
  return { provider, config, template: path ? await loadTemplate(path, provider) : {} };
}

/** Throws for a request that no object could honour. */
export function checkRequest(blueprint: Blueprint, request: CreateRequest): void {
  const { provider } = blueprint;
  if (request.timeoutMs === null && !provider.manualCleanup) {
    throw invalidParameter(
      'Manual cleanup mode is not supported by the current Kubernetes workload provider.',
    );
  }
  for (const key of Object.keys(extensionAnnotations(request))) {
    const name = key.slice(RESERVED_PREFIX.length);
    if (isLabelValue(name)) continue;
    throw invalidParameter(
      `extensions: "opensandbox.${name.slice(0, 80)}" cannot be an annotation. After its prefix ` +
        'a key has up to 52 letters, digits, "-", "_" and ".", and ends in a letter or digit.',
    );
  }
  if (request.poolRef === undefined) podTemplate(blueprint, { id: 'unborn' }, request);
  else checkPooled(provider, request);
}

/** A pool's pods are running already, as the pool's own template has them. */
function checkPooled(provider: Provider, spec: LaunchSpec): void {
  if (!provider.poolsAndSnapshots) {
    const message = `extensions.poolRef needs the batchsandbox provider, not ${provider.type}`;
    throw lifecycleError('SANDBOX::UNSUPPORTED_POOL_REF', message);
  }
  const [field] =
    Object.entries({
      volumes: spec.volumes.length > 0,
      platform: spec.platform,
      [ISOLATION_EXTENSION]: wantsIsolation(spec),
    }).find(([, asked]) => asked) ?? [];
  if (field === undefined) return;
  throw invalidParameter(
    `${field} cannot be applied to a pod from extensions.poolRef. Put it in the pool's template.`,
  );
}

/** The object that runs `sandbox`, and carries its record. */
export function buildManifest(
  blueprint: Blueprint,
  resource: Resource,
  sandbox: Sandbox,
  spec: LaunchSpec,
): JsonObject {
  const { provider, config, template } = blueprint;
  const labels = present({
    ...sandbox.metadata,
    [ID_LABEL]: sandbox.id,
    [MANUAL_CLEANUP_LABEL]: sandbox.expiresAt === null ? 'true' : undefined,
    [SNAPSHOT_ID_LABEL]: sandbox.snapshotId,
  });
  const common = {
    metadata: {
      name: provider.objectName(sandbox.id),
      namespace: null,
      labels,
      annotations: annotationsOf(sandbox),
    },
    spec: {
      ...provider.newSpec(config, resource),
      [provider.expiryField]: timestamp(sandbox.expiresAt) ?? null,
    },
  };
  if (spec.poolRef !== undefined) {
    const pooled = { poolRef: spec.poolRef, taskTemplate: taskTemplate(sandbox.id, spec, config) };
    return mergeTemplate({}, { ...common, spec: { ...common.spec, ...pooled } });
  }
  const pod = mergeTemplate(podTemplate(blueprint, sandbox, spec), {
    metadata: { labels, annotations: extensionAnnotations(sandbox) },
  });
  const object = mergeTemplate(template, common);
  return { ...object, spec: { ...(object.spec as JsonObject), [provider.podField]: pod } };
}

function podTemplate(
  { provider, config, template }: Blueprint,
  sandbox: Pick<Sandbox, 'id' | 'egressToken'>,
  spec: LaunchSpec,
): JsonObject {
  const base = (template.spec as Record<string, V1PodTemplateSpec | undefined> | undefined)?.[
    provider.podField
  ];
  const podSpec = { ...provider.podDefaults(config), ...base?.spec };
  return { ...base, spec: buildPod(sandbox, spec, config, podSpec) };
}
