import { dirname, resolve } from 'node:path';
import { isJsonObject, type JsonObject } from '../../shared/json.ts';
import { ConfigSchema } from './schema.ts';
import { expandHome } from './shape.ts';

export type Environment = Readonly<Record<string, string | undefined>>;

interface Variable {
  readonly key: string;
  readonly read?: (text: string) => unknown;
}

/** Each of these beats the file, so that secrets can stay out of it. */
export const VARIABLES: Readonly<Record<string, Variable>> = {
  OPENSANDBOX_SERVER_API_KEY: { key: 'server.api_key' },
  OPENSANDBOX_SERVER_GATEWAY_TOKEN: { key: 'ingress.gateway.token' },
  OPENSANDBOX_SERVER_REDIS_DSN: { key: 'renew_intent.redis.dsn' },
  OPENSANDBOX_SECURE_ACCESS_KEYS: { key: 'ingress.secure_access.keys', read: readSigningKeys },
  OPENSANDBOX_SECURE_ACCESS_ACTIVE_KEY: { key: 'ingress.secure_access.active_key' },
  PENDING_FAILURE_TTL: { key: 'limits.pending_failure_ttl_seconds' },
};

/** Writes the variables into the parsed file. Returns the variable behind each key that it set. */
export function applyEnvironment(file: JsonObject, env: Environment): Map<string, string> {
  const origins = new Map<string, string>();
  for (const [name, { key, read = String }] of Object.entries(VARIABLES)) {
    const text = env[name]?.trim();
    // As in OpenSandbox, an empty API key counts. Any other empty variable is as good as unset.
    if (text === undefined || (text === '' && key !== 'server.api_key')) continue;
    setKey(file, key, read(text));
    origins.set(key, name);
  }
  return origins;
}

/** Fills in the defaults that depend on other keys. */
export function applyDependentDefaults(file: JsonObject): void {
  const fallBack = (key: string, value: unknown): void => {
    if (!isUnset(value) && isUnset(getKey(file, key))) setKey(file, key, value);
  };
  const respell = (key: string, spell: (text: string) => string): void => {
    const value = getKey(file, key);
    if (typeof value === 'string') setKey(file, key, spell(value));
  };
  respell('server.api_key', (key) => key.trim());
  respell('kubernetes.workload_provider', (name) => name.toLowerCase() || 'batchsandbox');
  // OpenSandbox reads the modes in any case. The name of a network keeps its own.
  respell('docker.network_mode', (mode) =>
    /^(host|bridge|none)$/i.test(mode) ? mode.toLowerCase() : mode,
  );

  fallBack('log.level', getKey(file, 'server.log_level'));
  if (getKey(file, 'runtime.type') === 'process') fallBack('server.host', '127.0.0.1');
  const pauses = getKey(file, 'automation.idle_pause.enabled');
  if (pauses === true || (typeof pauses === 'string' && /^true$/i.test(pauses))) {
    fallBack('renew_intent.enabled', true);
    fallBack('renew_intent.redis.enabled', true);
    fallBack('renew_intent.redis.dsn', getKey(file, 'automation.idle_pause.redis.dsn'));
  }
  const store = getKey(file, 'store.path');
  const usual = String(ConfigSchema.properties.store.properties.path.default);
  const folder = dirname(expandHome(typeof store === 'string' ? store : usual));
  fallBack('process.root', resolve(folder, 'sandboxes'));
}

function isUnset(value: unknown): boolean {
  return value === undefined || value === '';
}

export function getKey(file: JsonObject, key: string): unknown {
  return key
    .split('.')
    .reduce<unknown>((table, name) => (isJsonObject(table) ? table[name] : undefined), file);
}

/** Leaves alone a parent that is no table: the check of shapes reports that. */
function setKey(table: JsonObject, key: string, value: unknown): void {
  const [name = '', ...rest] = key.split('.');
  if (rest.length === 0) {
    table[name] = value;
    return;
  }
  const inner = (table[name] ??= {});
  if (isJsonObject(inner)) setKey(inner, rest.join('.'), value);
}

/** `a=BASE64,b=BASE64`, as the gateway takes them. */
function readSigningKeys(text: string): unknown {
  return text.split(',').map((entry) => {
    const [id, ...key] = entry.trim().split('=');
    return { key_id: id, key: key.join('=') };
  });
}
