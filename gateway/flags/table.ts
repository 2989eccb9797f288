import { DEFAULT_TRUSTED_PROXIES, TrustedProxies } from '../../shared/forward/trusted-proxies.ts';
import { DEFAULT_QUEUE_KEY } from '../../shared/intent.ts';
import { parseRedisDsn } from '../../shared/redis.ts';
import { parseSigningKeys } from '../../shared/signature.ts';
import { DEFAULT_WAKE_LIMITS as WAKE } from '../../shared/wake/waiting-room.ts';
import { DEFAULT_LIMITS as LIMITS } from '../relay/options.ts';
import * as value from './values.ts';

export interface Flag<T> {
  type: value.ValueType<T>;
  /** As it would be typed. Empty for a flag that is off unless given. */
  fallback: string;
  help: string;
  /** Accepted so that an OpenSandbox deployment starts unchanged. */
  inert?: true;
}

function flag<T>(type: value.ValueType<T>, fallback: string | number, help: string): Flag<T> {
  return { type, fallback: String(fallback), help };
}

/** An empty value is the same as none. */
function optional<T>(type: value.ValueType<T>, help: string): Flag<T | undefined> {
  return flag({ ...type, read: (text) => (text === '' ? undefined : type.read(text)) }, '', help);
}

function inert<T>(type: value.ValueType<T>): Flag<T | undefined> {
  return { ...optional(type, 'No effect'), inert: true };
}

const port = value.integer(0, 65_535, 'port');
const count = value.integer(1);
const anyInteger = value.integer(-(2 ** 31));
const anyDuration = value.duration(0);
const seconds = (ms: number): string => `${ms / 1000}s`;

const workerCount: value.ValueType<number | 'auto'> = {
  placeholder: 'n|auto',
  read: (text) => (text === 'auto' ? text : value.integer(1, 256).read(text)),
};

const redisDsn: value.ValueType<string> = {
  placeholder: 'dsn',
  read(text) {
    parseRedisDsn(text);
    return text;
  },
};

const fastPathEndpoint: value.ValueType<never> = {
  placeholder: 'address',
  read() {
    throw new Error('the fast-sandbox runtime is not supported');
  },
};

/** Every flag. `--help` and the table in docs/gateway.md follow it. */
// prettier-ignore
export const FLAGS = {
  'host': optional(value.text('address'), 'Address of both ports; all interfaces by default'),
  'port': flag(port, 28_888, 'Port for sandbox traffic; 0 picks a free one'),
  'admin-port': optional(port, 'Port for /metrics and /readyz'),
  'mode': flag(value.choice('header', 'wildcard', 'uri'), 'header', 'Where a request names its sandbox; wildcard is the same as header'),
  'workers': flag(workerCount, 'auto', 'Serving processes; auto is the usable CPUs, at most 8; 1 forks nothing'),
  'relay': flag(value.choice('auto', 'standard'), 'auto', 'With standard, the fast lane for plain HTTP/1.1 is off'),
  'tls-cert': optional(value.readableFile, 'PEM certificate chain; turns on TLS and HTTP/2'),
  'tls-key': optional(value.readableFile, 'PEM private key'),
  'trusted-proxies': flag(value.list('ranges', (ranges) => new TrustedProxies(ranges)), DEFAULT_TRUSTED_PROXIES.join(','), 'Addresses and CIDR ranges whose X-Forwarded headers are believed; empty for none'),
  'secure-access-keys': flag({ placeholder: 'keys', read: parseSigningKeys }, '', 'Keys of signed routes: a=BASE64,b=BASE64'),

  'provider-type': flag(value.choice('batchsandbox', 'agent-sandbox', 'server', 'file'), 'batchsandbox', 'Where routes come from'),
  'provider-file': optional(value.readableFile, 'Routes file of the file provider'),
  'server-url': optional(value.httpUrl, 'Control plane of the server provider'),
  'server-token': optional(value.headerSecret, 'Its API key, or its read-only ingress.gateway.token'),
  'kubeconfig': optional(value.readableFile, 'Kubernetes credentials; by default KUBECONFIG, ~/.kube/config, then in-cluster'),

  'renew-intent-enabled': flag(value.onOff, 'false', 'Report activity, so that sandboxes are renewed and woken'),
  'renew-intent-redis-dsn': flag(redisDsn, 'redis://127.0.0.1:6379/0', 'Redis that holds the queue'),
  'renew-intent-queue-key': flag(value.text('key'), DEFAULT_QUEUE_KEY, 'Key of the queue'),
  'renew-intent-queue-max-len': flag(anyInteger, 100_000, 'Longest the queue may grow; 0 is no limit'),
  'renew-intent-min-interval': flag(anyInteger, 60, 'Seconds between intents for one sandbox; 0 reports every request'),
  'wake-enabled': optional(value.onOff, 'Waking is on with intents; false turns it off, true turns both on'),
  'wake-timeout': flag(value.duration(), seconds(WAKE.timeoutMs), 'Longest a request is held for a wake'),
  'wake-max-held': flag(count, WAKE.maxHeld, 'Requests held for a wake, per worker'),
  'wake-retry-interval': flag(value.duration(), `${WAKE.retryIntervalMs}ms`, 'Longest pause between tries of a waking port'),

  'max-head-bytes': flag(value.integer(1024, 2 ** 24), LIMITS.maxHeadBytes, 'Size of a request or response head'),
  'max-headers': flag(value.integer(1, 10_000), LIMITS.maxHeaders, 'Header lines in a request or response head'),
  'head-timeout': flag(value.duration(), seconds(LIMITS.headTimeoutMs), 'Time for a client to send a head'),
  'idle-timeout': flag(value.duration(), seconds(LIMITS.idleTimeoutMs), 'Life of a client connection with no request on it'),
  'connect-timeout': flag(value.duration(), seconds(LIMITS.connectTimeoutMs), 'Time to connect to a sandbox'),
  'response-head-timeout': flag(anyDuration, seconds(LIMITS.responseHeadTimeoutMs), 'Time for a sandbox to begin its response; 0 is no limit'),
  'max-connections': flag(count, LIMITS.maxConnections, 'Client connections, per worker'),
  'max-sandbox-requests': flag(count, 4096, 'Open requests and streams, per sandbox and worker'),
  'max-auth-failures': flag(count, 20, 'Wrong signatures or tokens a minute, per client and sandbox'),
  'http2-max-streams': flag(count, LIMITS.http2MaxStreams, 'Open streams on one HTTP/2 connection'),
  'http2-max-resets': flag(count, LIMITS.http2MaxResets, 'Streams that one HTTP/2 connection may cancel in ten seconds'),
  'drain-timeout': flag(anyDuration, '30s', 'Time for requests to finish after SIGTERM'),

  'log-level': flag(value.text('level'), 'info', 'One of debug, info, warn, error, fatal; any other is info'),
  'log-output': flag(value.list('outputs'), 'stdout', 'Any of stdout, stderr and file paths; also read from OPENSANDBOX_LOG_OUTPUT'),
  'access-log': flag(value.onOff, 'false', 'Log one line for each request'),

  'activity-enabled': optional(value.onOff, 'Stands in for --renew-intent-enabled'),
  'activity-redis-dsn': optional(redisDsn, 'Stands in for --renew-intent-redis-dsn'),
  'activity-min-interval': optional(anyDuration, 'Stands in for --renew-intent-min-interval, as a duration'),
  'wake-park-budget': optional(value.duration(), 'Stands in for --wake-timeout'),
  'wake-park-max': optional(count, 'Stands in for --wake-max-held'),
  'fastpath-endpoint': optional(fastPathEndpoint, 'Refused: the fast-sandbox runtime is not supported'),

  'namespace': inert(value.text('name')),
  'activity-ttl-seconds': inert(anyInteger),
  'wake-restore-max': inert(anyInteger),
  'wake-max-flight-lifetime': inert(anyDuration),
  'wake-retry-factor': inert(value.decimal),
  'wake-retry-jitter': inert(value.decimal),
  'fastpath-access-mode': inert(value.text('mode')),
  'fastpath-wait-timeout-millis': inert(anyInteger),
  'network-readiness-shadow-window': inert(anyDuration),
  'network-readiness-shadow-max-targets': inert(anyInteger),
  'network-readiness-shadow-min-attempts': inert(anyInteger),
  'network-readiness-shadow-min-targets': inert(anyInteger),
  'network-readiness-shadow-min-signal-targets': inert(anyInteger),
  'network-readiness-shadow-failure-ratio': inert(value.decimal),
};

export type FlagName = keyof typeof FLAGS;

export type FlagValues = { [Name in FlagName]: ReturnType<(typeof FLAGS)[Name]['type']['read']> };

export const FLAG_NAMES = Object.keys(FLAGS) as FlagName[];
