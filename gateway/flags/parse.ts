import { messageOf } from '../../shared/logger.ts';
import type { GatewayOptions, ProviderOptions, ServingOptions } from '../options.ts';
import { usableCpus } from '../workers/usable-cpus.ts';
import { readCommandLine, UsageExit } from './command-line.ts';
import { FLAG_NAMES, FLAGS, type FlagName, type FlagValues } from './table.ts';

export { UsageExit };

type Environment = Readonly<Record<string, string | undefined>>;

interface Flags {
  values: FlagValues;
  /** Those set on the command line or in the environment. */
  given: ReadonlySet<FlagName>;
}

const MAX_AUTO_WORKERS = 8;

/** `argv` is without the program's name. Throws `UsageExit`. */
export function parseFlags(argv: readonly string[], env: Environment): GatewayOptions {
  const commandLine = readCommandLine(argv);
  const flags = readValues(commandLine.given, env);
  const { values } = flags;
  const warnings = FLAG_NAMES.filter((name) => FLAGS[name].inert && flags.given.has(name)).map(
    (name) => `--${name} is accepted for compatibility, and has no effect`,
  );
  if (commandLine.unread > 0) {
    warnings.push(
      `the last ${commandLine.unread} argument(s) were ignored: flags end at the first argument ` +
        'that is not one, and a switch takes its value as --name=false',
    );
  }
  return {
    provider: providerOptions(values),
    queue: queueOptions(flags),
    workers: values.workers === 'auto' ? Math.min(usableCpus(), MAX_AUTO_WORKERS) : values.workers,
    adminPort: values['admin-port'],
    logging: { level: values['log-level'], outputs: values['log-output'] },
    serving: servingOptions(flags),
    warnings,
  };
}

function readValues(commandLine: ReadonlyMap<FlagName, string>, env: Environment): Flags {
  const given = new Set<FlagName>();
  const entries = FLAG_NAMES.map((name) => {
    const variable = commandLine.has(name) ? undefined : variableFor(name, env);
    const text = variable === undefined ? commandLine.get(name) : env[variable];
    if (text !== undefined) given.add(name);
    try {
      return [name, FLAGS[name].type.read(text ?? FLAGS[name].fallback)];
    } catch (error) {
      const source = variable === undefined ? '' : ` (from ${variable})`;
      throw new UsageExit(`--${name}${source}: ${messageOf(error)}`);
    }
  });
  return { values: Object.fromEntries(entries) as FlagValues, given };
}

/** The environment variable that sets the flag, if one does. */
function variableFor(name: FlagName, env: Environment): string | undefined {
  const variables = [`OPENSANDBOX_INGRESS_${name.toUpperCase().replaceAll('-', '_')}`];
  if (name === 'log-output') variables.push('OPENSANDBOX_LOG_OUTPUT');
  return variables.find((variable) => {
    const text = env[variable] ?? '';
    // Kubernetes sets …_PORT=tcp://… in every pod for a Service named opensandbox-ingress.
    return text !== '' && !(name.endsWith('port') && text.startsWith('tcp://'));
  });
}

/** Our flag if it was given, else the value of its OpenSandbox 1.2 counterpart, else our default. */
function preferring<Name extends FlagName>(
  { values, given }: Flags,
  ours: Name,
  theirs: FlagValues[Name] | undefined,
): FlagValues[Name] {
  return given.has(ours) ? values[ours] : (theirs ?? values[ours]);
}

function providerOptions(values: FlagValues): ProviderOptions {
  const type = values['provider-type'];
  const needed = (name: 'provider-file' | 'server-url'): string =>
    values[name] ?? refuse(`--provider-type ${type} needs --${name}`);
  if (type === 'file') return { type, path: needed('provider-file') };
  if (type === 'server') return { type, url: needed('server-url'), token: values['server-token'] };
  if (values['provider-file'] !== undefined) refuse('--provider-file needs --provider-type file');
  if (values['server-url'] !== undefined) refuse('--server-url needs --provider-type server');
  return { type, kubeconfig: values.kubeconfig };
}

function queueOptions(flags: Flags): GatewayOptions['queue'] {
  const { values } = flags;
  const switches = ['renew-intent-enabled', 'activity-enabled', 'wake-enabled'] as const;
  if (!switches.some((name) => values[name])) return undefined;
  return {
    dsn: preferring(flags, 'renew-intent-redis-dsn', values['activity-redis-dsn']),
    key: values['renew-intent-queue-key'] || refuse('--renew-intent-queue-key must not be empty'),
    maxLength: Math.max(0, values['renew-intent-queue-max-len']),
  };
}

function servingOptions(flags: Flags): ServingOptions {
  const { values } = flags;
  const activityMs = values['activity-min-interval'];
  const intervalSeconds = preferring(
    flags,
    'renew-intent-min-interval',
    activityMs === undefined ? undefined : activityMs / 1000,
  );
  const wake = {
    timeoutMs: preferring(flags, 'wake-timeout', values['wake-park-budget']),
    maxHeld: preferring(flags, 'wake-max-held', values['wake-park-max']),
    retryIntervalMs: values['wake-retry-interval'],
  };
  return {
    listener: listenerOptions(values),
    mode: values.mode === 'uri' ? 'uri' : 'header',
    signingKeys: values['secure-access-keys'],
    maxAuthFailures: values['max-auth-failures'],
    maxSandboxRequests: values['max-sandbox-requests'],
    minIntervalMs: Math.max(0, intervalSeconds) * 1000,
    wake: values['wake-enabled'] === false ? undefined : wake,
    drainTimeoutMs: values['drain-timeout'],
    accessLog: values['access-log'],
    metrics: values['admin-port'] !== undefined,
  };
}

function listenerOptions(values: FlagValues): ServingOptions['listener'] {
  const { 'tls-cert': cert, 'tls-key': key } = values;
  if ((cert === undefined) !== (key === undefined)) refuse('--tls-cert and --tls-key go together');
  if (values.port !== 0 && values['admin-port'] === values.port) {
    refuse('--admin-port must differ from --port');
  }
  return {
    host: values.host?.replace(/^\[(.*)\]$/, '$1'),
    port: values.port,
    relay: values.relay,
    tls: cert === undefined || key === undefined ? undefined : { cert, key },
    trustedProxies: values['trusted-proxies'],
    limits: {
      maxHeadBytes: values['max-head-bytes'],
      maxHeaders: values['max-headers'],
      headTimeoutMs: values['head-timeout'],
      idleTimeoutMs: values['idle-timeout'],
      connectTimeoutMs: values['connect-timeout'],
      responseHeadTimeoutMs: values['response-head-timeout'],
      maxConnections: values['max-connections'],
      http2MaxStreams: values['http2-max-streams'],
      http2MaxResets: values['http2-max-resets'],
    },
  };
}

function refuse(message: string): never {
  throw new UsageExit(message);
}
