import type { JsonObject } from '../../../shared/json.ts';
import { dns1035Name } from '../../../shared/kubernetes/names.ts';
import type { Resource, WorkloadProvider } from '../../../shared/kubernetes/resources.ts';
import type { Config } from '../../config/schema.ts';
import type { SandboxState } from '../../lifecycle/sandbox.ts';

/** Where the two kinds of workload differ. Everything else is written once, for both. */
export interface Provider {
  readonly type: WorkloadProvider;
  readonly kind: string;
  /** Whether the CRD can stand for a sandbox that never expires. */
  readonly manualCleanup: boolean;
  /** Whether its controller also runs Pools and SandboxSnapshots. */
  readonly poolsAndSnapshots: boolean;
  readonly podField: 'template' | 'podTemplate';
  readonly expiryField: 'expireTime' | 'shutdownTime';

  objectName(id: string): string;
  podName(objectName: string): string;
  templateFile(config: Config): string | undefined;
  /** Pod settings that hold unless the template has its own. */
  podDefaults(config: Config): JsonObject;
  /** The rest of a new object's spec. `null` takes a field out of the template. */
  newSpec(config: Config, resource: Resource): JsonObject;
  /** The change of spec that pauses or resumes. */
  modeSpec(paused: boolean, resource: Resource): JsonObject;
  /** What has to go with any other change of spec in this state. */
  guardSpec(state: SandboxState): JsonObject;
}

/** Untrusted code gets no credentials for the cluster unless the operator asks for that. */
const NO_API_TOKEN = { automountServiceAccountToken: false };

const BATCH_SANDBOX: Provider = {
  type: 'batchsandbox',
  kind: 'BatchSandbox',
  manualCleanup: true,
  poolsAndSnapshots: true,
  podField: 'template',
  expiryField: 'expireTime',
  objectName: (id) => id,
  podName: (name) => `${name}-0`,
  templateFile: (config) => config.kubernetes.batchsandbox_template_file,
  podDefaults: () => ({ restartPolicy: 'Never', ...NO_API_TOKEN }),
  newSpec: () => ({ replicas: 1, pause: null, poolRef: null }),
  modeSpec: (paused) => ({ pause: paused }),
  // The controller acts on `spec.pause` again after any change of spec. A second pause throws the
  // snapshot away and finds no pod to take another from, so a request that is done has to go.
  guardSpec: (state) => (state === 'Pausing' || state === 'Resuming' ? {} : { pause: null }),
};

const AGENT_SANDBOX: Provider = {
  type: 'agent-sandbox',
  kind: 'Sandbox',
  manualCleanup: true,
  poolsAndSnapshots: false,
  podField: 'podTemplate',
  expiryField: 'shutdownTime',
  objectName: dns1035Name,
  podName: (name) => name,
  templateFile: (config) => config.agent_sandbox.template_file,
  podDefaults: ({ kubernetes: { service_account: serviceAccountName } }) =>
    serviceAccountName ? { serviceAccountName } : NO_API_TOKEN,
  newSpec: (config, resource) => ({
    // A template may have been written for the other version.
    replicas: null,
    operatingMode: null,
    ...agentMode(false, resource),
    shutdownPolicy: config.agent_sandbox.shutdown_policy,
  }),
  modeSpec: agentMode,
  guardSpec: () => ({}),
};

function agentMode(paused: boolean, { version }: Resource): JsonObject {
  if (version === 'v1alpha1') return { replicas: paused ? 0 : 1 };
  return { operatingMode: paused ? 'Suspended' : 'Running' };
}

export const PROVIDERS: Readonly<Record<WorkloadProvider, Provider>> = {
  batchsandbox: BATCH_SANDBOX,
  'agent-sandbox': AGENT_SANDBOX,
};
