import { parseCreateRequest } from '../../../../control-plane/api/create/request.ts';
import { parseConfig } from '../../../../control-plane/config/load.ts';
import { newSandbox } from '../../../../control-plane/lifecycle/new-sandbox.ts';
import {
  buildManifest,
  checkRequest,
} from '../../../../control-plane/runtimes/kubernetes/manifest/manifest.ts';
import { PROVIDERS } from '../../../../control-plane/runtimes/kubernetes/providers.ts';
import { WORKLOADS, type WorkloadProvider } from '../../../../shared/kubernetes/resources.ts';
import type { Item } from '../../../support/kubernetes-controller/world.ts';

export const ID = '1f3a0000-0000-4000-8000-000000000000';
export const NOW = Date.parse('2030-01-01T00:00:00Z');

interface Setting {
  type?: WorkloadProvider;
  /** Goes on in the `[kubernetes]` table. */
  toml?: string;
  runtime?: string;
  template?: Record<string, unknown>;
}

/** What the runtime makes of the body of a create call. */
export function plan(fields: object = {}, setting: Setting = {}) {
  const {
    type = 'batchsandbox',
    toml = '',
    runtime = 'execd_image = "execd"',
    template = {},
  } = setting;
  const { config } = parseConfig(`
    server.api_key = "key"
    renew_intent.enabled = true
    storage.allowed_host_paths = ["/data"]
    [runtime]
    type = "kubernetes"
    ${runtime}
    [kubernetes]
    workload_provider = "${type}"
    ${toml}`);
  const body = { image: { uri: 'python' }, entrypoint: ['serve'], resourceLimits: {}, timeout: 60 };
  const request = parseCreateRequest({ ...body, ...fields }, config);
  const provider = PROVIDERS[type];
  const blueprint = { provider, config, template };
  checkRequest(blueprint, request);
  const sandbox = newSandbox(
    ID,
    request,
    { kind: 'create', owner: 'me', until: NOW + 15_000 },
    NOW,
  );
  const built = buildManifest(blueprint, WORKLOADS[type][0], sandbox, request);
  const manifest: Item = JSON.parse(JSON.stringify(built));
  const pod = manifest.spec[provider.podField]?.spec;
  return { blueprint, request, sandbox, manifest, pod, main: pod?.containers[0] };
}
