import { BlockList, isIP } from 'node:net';
import type { JsonObject } from '../../shared/json.ts';
import { isKeyId } from '../../shared/signature.ts';
import { messageOf } from '../../shared/logger.ts';
import { parseRedisDsn } from '../../shared/redis-dsn.ts';
import type { Problem } from './problem.ts';
import type { Config } from './schema.ts';

const LOOPBACK = new BlockList();
LOOPBACK.addSubnet('127.0.0.0', 8);
LOOPBACK.addAddress('::1', 'ipv6');

const WILDCARD_DOMAIN = /^\*(\.[a-z0-9][a-z0-9-]{0,62})+(:\d{1,5})?$/i;
const HOST_AND_PORT = /^([a-z0-9][a-z0-9.-]*|\[[0-9a-f:.]+\])(:\d{1,5})?$/i;
const BASE64 = /^(?=.)([A-Z0-9+/]{4})*([A-Z0-9+/]{2}(==)?|[A-Z0-9+/]{3}=?)?$/i;
const HEADER_VALUE = /^[ -~]*$/;

type Problems = Generator<Problem, void>;

/** The rules that span several keys. `file` tells a section that was written from a default one. */
export function brokenRules(config: Config, file: JsonObject): Problem[] {
  return [
    ...serverRules(config),
    ...runtimeRules(config, file),
    ...secureRuntimeRules(config),
    ...gatewayRules(config.ingress),
    ...signingRules(config.ingress),
    ...redisRules(config.renew_intent),
  ];
}

function* serverRules({ server, limits, ingress }: Config): Problems {
  if ((server.max_sandbox_timeout_seconds ?? Infinity) < limits.min_timeout_seconds) {
    const text = `must be at least ${limits.min_timeout_seconds}, the shortest timeout.`;
    yield { key: 'server.max_sandbox_timeout_seconds', text };
  }
  const text = 'travels in a header, so it must be printable ASCII.';
  if (!HEADER_VALUE.test(server.api_key)) yield { key: 'server.api_key', text };
  if (!HEADER_VALUE.test(ingress.gateway.token ?? '')) yield { key: 'ingress.gateway.token', text };
}

function* runtimeRules(config: Config, file: JsonObject): Problems {
  const { runtime, server, docker, kubernetes, storage } = config;
  if (runtime.type === 'process') {
    const why = 'the process runtime runs commands on this machine, without isolation';
    if (!isLoopback(server.host)) {
      yield {
        key: 'server.host',
        text: `must be a loopback address, such as "127.0.0.1": ${why}.`,
      };
    }
    if (server.api_key === '') {
      const text = `must be set, in the file or as OPENSANDBOX_SERVER_API_KEY: ${why}.`;
      yield { key: 'server.api_key', text };
    }
  }
  if (runtime.type !== 'kubernetes' && 'kubernetes' in file) {
    yield { key: 'kubernetes', text: 'needs runtime.type = "kubernetes". Set that, or remove it.' };
  }
  if ('agent_sandbox' in file && kubernetes.workload_provider !== 'agent-sandbox') {
    const text = 'needs kubernetes.workload_provider = "agent-sandbox". Set that, or remove it.';
    yield { key: 'agent_sandbox', text };
  }
  if (docker.port_range_min > docker.port_range_max) {
    yield { key: 'docker.port_range_min', text: 'must not be above docker.port_range_max.' };
  }
  if (storage.allowed_host_paths.some((path) => !/^(\/|[a-z]:[\\/])/i.test(path))) {
    yield { key: 'storage.allowed_host_paths', text: 'must hold absolute paths only.' };
  }
}

function isLoopback(host: string): boolean {
  const family = isIP(host);
  if (family === 0) return host.toLowerCase() === 'localhost';
  return LOOPBACK.check(host, family === 6 ? 'ipv6' : 'ipv4');
}

function* secureRuntimeRules({ secure_runtime: secure, runtime }: Config): Problems {
  const key = 'secure_runtime.type';
  const isNamed = (secure.docker_runtime ?? secure.k8s_runtime_class) !== undefined;
  if (secure.type === '') {
    if (isNamed) yield { key, text: 'must be set when docker_runtime or k8s_runtime_class is.' };
  } else if (runtime.type === 'process') {
    yield { key, text: 'needs the docker or kubernetes runtime. Use one, or remove it.' };
  } else if (secure.type !== 'firecracker') {
    if (!isNamed) yield { key, text: 'needs docker_runtime or k8s_runtime_class beside it.' };
  } else if (runtime.type !== 'kubernetes' || secure.k8s_runtime_class === undefined) {
    yield { key, text: '"firecracker" needs the kubernetes runtime and k8s_runtime_class.' };
  }
}

function* gatewayRules({ mode, gateway: { address, route } }: Config['ingress']): Problems {
  const key = 'ingress.gateway.address';
  if (mode === 'direct') {
    if ((address ?? route.mode) === undefined) return;
    yield {
      key: 'ingress.gateway',
      text: 'needs ingress.mode = "gateway". Set that, or remove it.',
    };
  } else if (address === undefined) {
    yield { key, text: 'is missing. Gateway mode needs it, such as "gateway.example.com".' };
  } else if (route.mode === undefined) {
    const text = 'is missing. Set it to "wildcard", "uri" or "header", as the gateway routes.';
    yield { key: 'ingress.gateway.route.mode', text };
  } else if (address.includes('://')) {
    yield { key, text: 'must have no scheme, as clients choose that. Remove it.' };
  } else if (route.mode === 'wildcard') {
    if (!WILDCARD_DOMAIN.test(address)) yield { key, text: 'must look like "*.example.com".' };
  } else if (address.includes('*')) {
    yield { key, text: 'may hold "*" only with route.mode = "wildcard".' };
  } else if (!(route.mode === 'header' ? HOST_AND_PORT : /^\S+$/).test(address)) {
    yield { key, text: 'must be a host, with a port if need be, such as "10.0.0.1:28888".' };
  }
}

function* signingRules({ mode, secure_access: signing }: Config['ingress']): Problems {
  if (signing === undefined) return;
  if (mode !== 'gateway') {
    const text = 'needs ingress.mode = "gateway". Set that, or remove it.';
    yield { key: 'ingress.secure_access', text };
  }
  const key = 'ingress.secure_access.keys';
  const ids = signing.keys.map((entry) => entry.key_id);
  if (!ids.every(isKeyId) || new Set(ids).size < ids.length) {
    yield { key, text: 'must each have a key_id of their own, one character of 0-9 or a-z.' };
  }
  if (signing.keys.some((entry) => !BASE64.test(entry.key))) {
    yield { key, text: 'must be base64. Make one with: openssl rand -base64 32' };
  }
  if (!ids.includes(signing.active_key)) {
    yield {
      key: 'ingress.secure_access.active_key',
      text: 'must be the key_id of one of the keys.',
    };
  }
}

function* redisRules({ redis }: Config['renew_intent']): Problems {
  if (!redis.enabled) return;
  const key = 'renew_intent.redis.dsn';
  if (redis.dsn === undefined) {
    yield { key, text: 'is missing. Redis is on, so set it, such as "redis://127.0.0.1:6379/0".' };
    return;
  }
  try {
    parseRedisDsn(redis.dsn);
  } catch (error) {
    yield { key, text: `cannot be used: ${messageOf(error)}` };
  }
}
