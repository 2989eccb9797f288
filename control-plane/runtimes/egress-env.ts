import type { Config } from '../config/schema.ts';
import { invalidParameter } from '../errors.ts';
import type { LaunchSpec } from '../lifecycle/create-request.ts';

export const EGRESS_PORT = 18_080;

const PREFIX = 'OPENSANDBOX_EGRESS_';
export const CREDENTIAL_PROXY_FLAG = `${PREFIX}MITMPROXY_TRANSPARENT`;

/** What a request may set on the sidecar. The rest would let it undo its own policy. */
const TUNABLE = [
  'LOG_LEVEL',
  'DNS_UPSTREAM_TIMEOUT',
  'MITMPROXY_SSL_INSECURE',
  'MITMPROXY_EXTRA_PORTS',
  'DENY_WEBHOOK',
  'METRICS_EXTRA_ATTRS',
  'CREDENTIAL_VAULT_REQUIRE_TLS',
  'CREDENTIAL_VAULT_REQUIRE_SCOPED_MATCH',
  'CREDENTIAL_VAULT_TRUSTED_PROXY_CIDRS',
  'POLICY_FILE',
]
  .map((name) => PREFIX + name)
  .concat(CREDENTIAL_PROXY_FLAG);

type Env = Record<string, string>;

/**
 * Whether the sidecar runs its TLS proxy, which `env` can ask for too. It then needs a folder in
 * common with the sandbox, whose bootstrap waits there for the proxy's certificate.
 */
export function interceptsTls(spec: LaunchSpec): boolean {
  const asked = /^(1|true|yes|y|on)$/i.test(spec.env[CREDENTIAL_PROXY_FLAG]?.trim() ?? '');
  return spec.networkPolicy !== undefined && (spec.credentialProxy || asked);
}

/** Shares a request's `env` out between the sandbox and its sidecar, if it has one. */
export function splitEnv(spec: LaunchSpec): { main: Env; sidecar: Env } {
  if (spec.networkPolicy === undefined) return { main: spec.env, sidecar: {} };
  const all = Object.entries({
    ...spec.env,
    ...(interceptsTls(spec) && { [CREDENTIAL_PROXY_FLAG]: 'true' }),
  });
  const sidecar = all.filter(([name]) => name.startsWith(PREFIX));
  const refused = sidecar.find(([name]) => !TUNABLE.includes(name));
  if (refused !== undefined) {
    throw invalidParameter(`env.${refused[0]} cannot be set. These can: ${TUNABLE.join(', ')}.`);
  }
  // The sandbox has to know of the proxy too, to trust its certificate.
  const main = all.filter(([name]) => !name.startsWith(PREFIX) || name === CREDENTIAL_PROXY_FLAG);
  return { main: Object.fromEntries(main), sidecar: Object.fromEntries(sidecar) };
}

export function sidecarEnv(
  spec: LaunchSpec,
  sandbox: { id: string; token: string },
  egress: Config['egress'],
): Env {
  return {
    [`${PREFIX}RULES`]: JSON.stringify(spec.networkPolicy),
    [`${PREFIX}MODE`]: egress.mode,
    [`${PREFIX}TOKEN`]: sandbox.token,
    [`${PREFIX}SANDBOX_ID`]: sandbox.id,
    ...(egress.otlp_endpoint && { OTEL_EXPORTER_OTLP_ENDPOINT: egress.otlp_endpoint }),
    ...splitEnv(spec).sidecar,
  };
}
