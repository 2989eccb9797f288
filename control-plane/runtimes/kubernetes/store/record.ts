import type { V1PodTemplateSpec } from '@kubernetes/client-node';
import { PolicyError } from '../../../../shared/idle-policy.ts';
import { parseJsonObject, type JsonObject } from '../../../../shared/json.ts';
import type { Selection } from '../../../../shared/kubernetes/client.ts';
import { ID_LABEL, LIFECYCLE_ANNOTATION } from '../../../../shared/kubernetes/keys.ts';
import { sandboxIdOf } from '../../../../shared/kubernetes/names.ts';
import type {
  AgentSandbox,
  BatchSandbox,
  Condition,
} from '../../../../shared/kubernetes/objects.ts';
import { idlePolicyOf } from '../../../../shared/kubernetes/workload-policy.ts';
import { parseTimestamp } from '../../../../shared/timestamp.ts';
import type { Sandbox } from '../../../lifecycle/sandbox.ts';
import { RESERVED_PREFIX } from '../../prefixes.ts';
import { ALLOCATION_ANNOTATION, POLICY_SOURCE_ANNOTATION, SNAPSHOT_ID_LABEL } from '../keys.ts';
import { entrypointOfContainer, entrypointOfTask } from '../manifest/command.ts';
import { platformOf } from '../manifest/platform.ts';
import { mainOf } from '../manifest/pod.ts';
import type { Provider } from '../providers.ts';
import type { Versioned } from '../watch/collection.ts';
import { annotationsOf, present, readAnnotations, timestamp } from './annotations.ts';
import { observe } from './observation.ts';

export type WorkloadObject = BatchSandbox & AgentSandbox & { spec?: { shutdownPolicy?: string } };

/** All that is kept of a BatchSandbox or a Sandbox. */
export interface Workload extends Versioned {
  readonly uid: string;
  readonly id: string;
  /** Absent if the object is none of the server's business, or the server has deleted it. */
  readonly record?: Sandbox;
  /** It only waits for its finalizers. */
  readonly deleted: boolean;
  /** Why the policy that it carries is not enforced. */
  readonly policyProblem?: string;
  /** The policy annotation as it is written, and the claim that it came from. */
  readonly policyText?: string;
  readonly policySource?: string;
  readonly pause?: boolean;
  /** Finds its pod. Absent while it waits for one from a pool. */
  readonly pod?: Selection;
  readonly awaitsPool: boolean;
  /** Those that could explain why it does not run. */
  readonly conditions: readonly Condition[];
}

export function readWorkload(
  provider: Provider,
  object: WorkloadObject,
  minTtlSeconds: number,
): Workload {
  const { name, uid, resourceVersion, labels, annotations, deletionTimestamp } = object.metadata;
  const policy = idlePolicyOf(object, minTtlSeconds);
  const invalid = policy instanceof PolicyError;
  const record = {
    ...recordOf(provider, object),
    ...(policy && !invalid && { idlePolicy: policy }),
  };
  const labelled = labels?.[ID_LABEL] === record.id;
  const optedIn = (record.idlePolicy ?? record.extendMs ?? record.hold) !== undefined;
  const deleted = deletionTimestamp !== undefined;
  // A finalizer may hold the object for long after the server is done with it.
  const removed = deleted && (record.ending !== undefined || record.operation?.kind === 'create');
  // Expiry of what others made is left to the controller, which knows what they meant to keep.
  const retainOnExpiry = !labelled || object.spec?.shutdownPolicy === 'Retain';
  const pod = podSelection(provider, object);
  return {
    name,
    uid,
    version: resourceVersion,
    id: record.id,
    record:
      (labelled || optedIn) && !removed
        ? { ...record, ...(retainOnExpiry && { retainOnExpiry }) }
        : undefined,
    deleted,
    policyProblem: invalid ? policy.message : undefined,
    policyText: annotations?.[LIFECYCLE_ANNOTATION],
    policySource: annotations?.[POLICY_SOURCE_ANNOTATION],
    pause: object.spec?.pause,
    pod,
    awaitsPool: pod === undefined && !object.status?.allocated,
    conditions: record.observed.state === 'Running' ? [] : (object.status?.conditions ?? []),
  };
}

function recordOf(provider: Provider, object: WorkloadObject): Sandbox {
  const { metadata, spec = {} } = object;
  const annotated = readAnnotations(metadata);
  const createdAt = annotated.createdAt ?? parseTimestamp(metadata.creationTimestamp ?? '') ?? 0;
  const pod = podTemplateOf(provider, object)?.spec;
  // The BatchSandbox CRD checks nothing inside a template.
  const main = mainOf(Array.isArray(pod?.containers) ? pod.containers.filter(Boolean) : []);
  const poolRef = annotated.poolRef ?? (spec.poolRef || undefined);
  const labels = Object.entries(metadata.labels ?? {});
  return present({
    id: sandboxIdOf(metadata),
    revision: `${metadata.name}/${metadata.resourceVersion}`,
    image: poolRef ? undefined : main?.image,
    snapshotId: metadata.labels?.[SNAPSHOT_ID_LABEL] || undefined,
    platform: platformOf(pod),
    entrypoint: poolRef
      ? entrypointOfTask(spec.taskTemplate)
      : entrypointOfContainer([main?.command, main?.args].flat().filter(isText)),
    metadata: Object.fromEntries(labels.filter(([key]) => !key.startsWith(RESERVED_PREFIX))),
    expiresAt: parseTimestamp(spec[provider.expiryField] ?? '') ?? null,
    activeSince: createdAt,
    ...annotated,
    poolRef,
    createdAt,
    observed: observe(provider.type, object, { createdAt, hold: annotated.hold }),
  });
}

function isText(value: unknown): value is string {
  return typeof value === 'string';
}

function podTemplateOf(
  provider: Provider,
  { spec }: WorkloadObject,
): V1PodTemplateSpec | undefined {
  return spec?.[provider.podField];
}

function podSelection(provider: Provider, object: WorkloadObject): Selection | undefined {
  const { name, annotations } = object.metadata;
  if (object.spec?.poolRef) {
    const { pods } = parseJsonObject(annotations?.[ALLOCATION_ANNOTATION] ?? '') ?? {};
    const pod = [pods].flat().find(isText);
    return pod === undefined ? undefined : { fieldSelector: `metadata.name=${pod}` };
  }
  if (object.status?.selector) return { labelSelector: object.status.selector };
  const id = podTemplateOf(provider, object)?.metadata?.labels?.[ID_LABEL];
  return id === sandboxIdOf(object.metadata)
    ? { labelSelector: `${ID_LABEL}=${id}` }
    : { fieldSelector: `metadata.name=${provider.podName(name)}` };
}

/** The object and version that a record was read from. `undefined` for a draft. */
export function sourceOf({ revision }: Sandbox): Versioned | undefined {
  const slash = revision.indexOf('/');
  return slash < 0
    ? undefined
    : { name: revision.slice(0, slash), version: revision.slice(slash + 1) };
}

/** The merge patch of just what differs, or `undefined` if the object would stay as it is. */
export function changesOf(
  provider: Provider,
  previous: Sandbox,
  next: Sandbox,
): { metadata: JsonObject; spec?: JsonObject } | undefined {
  const labels = difference(previous.metadata, next.metadata);
  const annotations = difference(annotationsOf(previous), annotationsOf(next));
  const metadata = present({ labels, annotations });
  if (next.expiresAt === previous.expiresAt) return (labels ?? annotations) && { metadata };
  const expiry = { [provider.expiryField]: timestamp(next.expiresAt) ?? null };
  return { metadata, spec: { ...expiry, ...provider.guardSpec(previous.observed.state) } };
}

function difference(
  previous: Readonly<Record<string, string>>,
  next: Readonly<Record<string, string>>,
): JsonObject | undefined {
  const changes = [
    ...Object.keys(previous)
      .filter((key) => !Object.hasOwn(next, key))
      .map((key) => [key, null] as const),
    ...Object.entries(next).filter(([key, value]) => previous[key] !== value),
  ];
  return changes.length > 0 ? Object.fromEntries<unknown>(changes) : undefined;
}
