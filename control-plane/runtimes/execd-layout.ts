import type { Config } from '../config/schema.ts';
import type { LaunchSpec } from '../lifecycle/create-request.ts';

// What execd's image holds, and where its files go in a sandbox, on Docker and Kubernetes alike.

export const EXECD_FOLDER = '/opt/opensandbox';
export const BOOTSTRAP = `${EXECD_FOLDER}/bootstrap.sh`;

/** Only newer execd images have these. */
export const OPTIONAL_EXECD_FILES = [
  '/usr/local/bin/bwrap',
  '/usr/local/libexec/opensandbox-session-gate',
  '/usr/local/libexec/opensandbox-launcher',
];

export const ISOLATION_EXTENSION = 'bootstrap.execd.isolation';

/** execd's isolated sessions mount overlays from here, which cannot lie on the root's own overlay. */
export const ISOLATION_FOLDER = '/var/lib/execd/isolation';

/** What execd and its bootstrap read from the environment. It wins over a request's `env`. */
export function execdEnv(id: string, { runtime }: Config): Record<string, string> {
  return { ...(runtime.execd_run_as_init && { EXECD_INIT: '1' }), OPENSANDBOX_ID: id };
}

export function wantsIsolation({ extensions }: LaunchSpec): boolean {
  return extensions[ISOLATION_EXTENSION] === 'enable';
}
