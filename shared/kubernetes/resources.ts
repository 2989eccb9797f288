/** A kind of object at one API version. The core group's name is empty. */
export interface Resource {
  readonly group: string;
  readonly version: string;
  readonly plural: string;
  readonly kind: string;
}

function resource(group: string, version: string, plural: string, kind: string): Resource {
  return { group, version, plural, kind };
}

const OPENSANDBOX = 'sandbox.opensandbox.io';

export const BATCH_SANDBOXES = resource(OPENSANDBOX, 'v1alpha1', 'batchsandboxes', 'BatchSandbox');
export const POOLS = resource(OPENSANDBOX, 'v1alpha1', 'pools', 'Pool');
export const SNAPSHOTS = resource(OPENSANDBOX, 'v1alpha1', 'sandboxsnapshots', 'SandboxSnapshot');

/** Preferred first. A cluster may serve only one of them. */
const AGENT_VERSIONS = ['v1beta1', 'v1alpha1'];

export const AGENT_SANDBOXES: readonly Resource[] = AGENT_VERSIONS.map((version) =>
  resource('agents.x-k8s.io', version, 'sandboxes', 'Sandbox'),
);
export const SANDBOX_CLAIMS: readonly Resource[] = AGENT_VERSIONS.map((version) =>
  resource('extensions.agents.x-k8s.io', version, 'sandboxclaims', 'SandboxClaim'),
);

export const LEASES = resource('coordination.k8s.io', 'v1', 'leases', 'Lease');
export const PODS = resource('', 'v1', 'pods', 'Pod');
export const EVENTS = resource('', 'v1', 'events', 'Event');
export const SECRETS = resource('', 'v1', 'secrets', 'Secret');
export const VOLUME_CLAIMS = resource('', 'v1', 'persistentvolumeclaims', 'PersistentVolumeClaim');
export const RUNTIME_CLASSES = resource('node.k8s.io', 'v1', 'runtimeclasses', 'RuntimeClass');

export type WorkloadProvider = 'batchsandbox' | 'agent-sandbox';

/** What each provider's sandboxes are stored as, the preferred version first. */
export const WORKLOADS: Record<WorkloadProvider, readonly Resource[]> = {
  batchsandbox: [BATCH_SANDBOXES],
  'agent-sandbox': AGENT_SANDBOXES,
};

export function apiVersionOf({ group, version }: Resource): string {
  return group === '' ? version : `${group}/${version}`;
}

/** As `kubectl` and a CRD's own name spell it. */
export function qualifiedName({ group, plural }: Resource): string {
  return group === '' ? plural : `${plural}.${group}`;
}
