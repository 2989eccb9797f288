import type { JsonObject } from '../json.ts';

/** An object as the API server returns it. */
export interface KubernetesObject {
  apiVersion?: string;
  kind?: string;
  metadata: ObjectMeta;
}

export interface ObjectMeta {
  name: string;
  namespace?: string;
  uid: string;
  /** Opaque: two of them are equal or not, never older or newer. */
  resourceVersion: string;
  generation?: number;
  creationTimestamp?: string;
  deletionTimestamp?: string;
  labels?: Record<string, string>;
  annotations?: Record<string, string>;
  ownerReferences?: { apiVersion: string; kind: string; name: string; uid: string }[];
}

export interface Condition {
  type: string;
  status: string;
  reason?: string;
  message?: string;
  lastTransitionTime?: string;
  observedGeneration?: number;
}

export interface BatchSandbox extends KubernetesObject {
  spec?: {
    pause?: boolean;
    expireTime?: string;
    poolRef?: string;
    template?: JsonObject;
    taskTemplate?: JsonObject;
    /** Only with our CRD patch. */
    lifecycle?: unknown;
  };
  status?: {
    phase?: string;
    ready?: number;
    allocated?: number;
    pauseObservedGeneration?: number;
    conditions?: Condition[];
  };
}

export interface AgentSandbox extends KubernetesObject {
  spec?: {
    /** v1beta1. */
    operatingMode?: string;
    /** v1alpha1. */
    replicas?: number;
    shutdownTime?: string;
    podTemplate?: JsonObject;
    /** Only with our CRD patch. */
    lifecycle?: unknown;
  };
  status?: {
    podIPs?: string[];
    serviceFQDN?: string;
    selector?: string;
    conditions?: Condition[];
  };
}

/** The object that a sandbox is, under either provider. */
export type Workload = BatchSandbox | AgentSandbox;

export function conditionOf(
  object: { status?: { conditions?: Condition[] } },
  type: string,
): Condition | undefined {
  return object.status?.conditions?.find((condition) => condition.type === type);
}
