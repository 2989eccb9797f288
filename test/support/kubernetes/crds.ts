import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { parse } from 'yaml';
import {
  AGENT_SANDBOXES,
  BATCH_SANDBOXES,
  LEASES,
  POOLS,
  SANDBOX_CLAIMS,
  SNAPSHOTS,
  qualifiedName,
  type Resource,
} from '../../../shared/kubernetes/resources.ts';

export type CrdKind =
  'BatchSandbox' | 'Pool' | 'SandboxSnapshot' | 'Sandbox' | 'SandboxClaim' | 'Lease';
export type AgentVersion = 'v1beta1' | 'v1alpha1';

export const CRDS: Resource = {
  group: 'apiextensions.k8s.io',
  version: 'v1',
  plural: 'customresourcedefinitions',
  kind: 'CustomResourceDefinition',
};

const text = { type: 'string' };
const time = { type: 'string', format: 'date-time' };
const microTime = { type: 'string', pattern: String.raw`^[\d-]{10}T[\d:]{8}\.\d{6}Z$` };
const integer = { type: 'integer' };
const flag = { type: 'boolean' };
const anything = { type: 'object', 'x-kubernetes-preserve-unknown-fields': true };
const object = (properties: object) => ({ type: 'object', properties });
const oneOf = (...values: string[]) => ({ type: 'string', enum: values, default: values[0] });

/** The fields of `spec` that we write. Closed, so that a misspelt one is refused. */
const SPECS: Record<CrdKind, (version: AgentVersion) => object> = {
  BatchSandbox: () => ({
    replicas: { ...integer, default: 1 },
    expireTime: time,
    pause: flag,
    poolRef: text,
    template: anything,
    taskTemplate: anything,
  }),
  Pool: () => ({ template: anything, capacitySpec: anything, recycleStrategy: anything }),
  SandboxSnapshot: () => ({ sandboxName: text }),
  Sandbox: (version) => ({
    ...(version === 'v1beta1'
      ? { operatingMode: oneOf('Running', 'Suspended') }
      : { replicas: { ...integer, default: 1 } }),
    podTemplate: anything,
    service: flag,
    shutdownPolicy: oneOf('Retain', 'Delete'),
    shutdownTime: time,
    volumeClaimTemplates: { type: 'array', items: anything },
  }),
  SandboxClaim: (version) => ({
    [version === 'v1beta1' ? 'warmPoolRef' : 'sandboxTemplateRef']: object({ name: text }),
    lifecycle: object({
      shutdownPolicy: oneOf('Retain', 'Delete', 'DeleteForeground'),
      shutdownTime: time,
      ttlSecondsAfterFinished: integer,
    }),
  }),
  Lease: () => ({
    holderIdentity: text,
    leaseDurationSeconds: integer,
    leaseTransitions: integer,
    acquireTime: microTime,
    renewTime: microTime,
  }),
};

export const ALL_CRD_KINDS = Object.keys(SPECS) as CrdKind[];

export function resourceOf(kind: CrdKind, agentVersion: AgentVersion): Resource {
  const agents = [...AGENT_SANDBOXES, ...SANDBOX_CLAIMS].filter((r) => r.version === agentVersion);
  return [BATCH_SANDBOXES, POOLS, SNAPSHOTS, LEASES, ...agents].find((r) => r.kind === kind)!;
}

/** The real definition where `OPENSANDBOX_CONTRACT_DIR` supplies one, else our minimal one. */
export function definitionOf(kind: CrdKind, agentVersion: AgentVersion): object {
  const resource = resourceOf(kind, agentVersion);
  const contract = process.env.OPENSANDBOX_CONTRACT_DIR;
  if (!contract || kind === 'Lease') return minimal(resource, SPECS[kind](agentVersion));

  const file = join(contract, 'crds', `${resource.group}_${resource.plural}.yaml`);
  const real = parse(readFileSync(file, 'utf8'));
  // Serving two versions takes agent-sandbox's conversion webhook, which does not run here.
  const version = real.spec.versions.find(
    ({ name }: { name: string }) => name === resource.version,
  );
  const versions = [{ ...version, storage: true }];
  return { ...real, spec: { ...real.spec, conversion: undefined, versions } };
}

function minimal(resource: Resource, spec: object): object {
  const { group, version, plural, kind } = resource;
  const openAPIV3Schema = object({ spec: object(spec), status: anything });
  const served = { name: version, served: true, storage: true, subresources: { status: {} } };
  return {
    metadata: {
      name: qualifiedName(resource),
      // Lease is built in elsewhere, and a CRD in a k8s.io group has to say that it is a stand-in.
      annotations: { 'api-approved.kubernetes.io': 'unapproved, for tests' },
    },
    spec: {
      group,
      scope: 'Namespaced',
      names: { plural, kind },
      versions: [{ ...served, schema: { openAPIV3Schema } }],
    },
  };
}
