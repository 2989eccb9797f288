import { isIP } from 'node:net';
import { Cluster, Redis, type RedisOptions } from 'ioredis';
import type { Logger } from './logger.ts';
import { parseRedisDsn, redactDsn } from './redis-dsn.ts';

export { parseRedisDsn, redactDsn };

export type RedisClient = Redis | Cluster;

/** Silence for this long, with a reply owed, means a dead connection. */
const REPLY_TIMEOUT_MS = 2500;

/**
 * A client that never holds a command back or repeats it: while Redis is away or silent, commands
 * fail and the client reconnects. `blockMs` is the longest that its commands ask Redis to wait.
 */
export function connectRedis(dsn: string, log?: Logger, blockMs = 0): RedisClient {
  const client = createClient(dsn, blockMs + REPLY_TIMEOUT_MS);
  const redis = redactDsn(dsn);
  let reported = false;
  client.on('error', (err: unknown) => {
    if (!reported) log?.warn({ redis, err }, 'Redis is unreachable; retrying');
    reported = true;
  });
  client.on('ready', () => {
    log?.info({ redis }, 'connected to Redis');
    reported = false;
  });
  return client;
}

function createClient(dsn: string, timeoutMs: number): RedisClient {
  const { topology, nodes, path, tls, masterName, sentinelPassword, ...access } =
    parseRedisDsn(dsn);
  const [first] = nodes;
  const retry = (attempt: number): number => Math.min(attempt * 100, 500);
  const connection = {
    ...access,
    // RESP3 offers nothing that is used here, and older servers and proxies refuse it.
    protocol: 2,
    connectTimeout: REPLY_TIMEOUT_MS,
    socketTimeout: timeoutMs,
    commandTimeout: timeoutMs,
    disconnectTimeout: 100,
    maxRetriesPerRequest: 0,
    autoResendUnfulfilledCommands: false,
    tls: tls ? {} : undefined,
  } satisfies RedisOptions;

  if (topology === 'cluster') {
    return new Cluster(nodes, {
      redisOptions: connection,
      enableOfflineQueue: false,
      clusterRetryStrategy: retry,
      maxRedirections: 4,
      // Certificates name hosts, so the names must not be turned into addresses first.
      dnsLookup: (hostname, done) => done(null, hostname),
    });
  }
  const options = {
    ...connection,
    enableOfflineQueue: false,
    retryStrategy: retry,
    // After a failover, the former master stays connected and refuses writes.
    reconnectOnError: (error) => /^(READONLY|UNBLOCKED)/.test(error.message),
  } satisfies RedisOptions;
  if (topology === 'sentinel') {
    return new Redis({
      ...options,
      sentinels: nodes,
      name: masterName,
      sentinelPassword,
      sentinelRetryStrategy: retry,
      sentinelCommandTimeout: REPLY_TIMEOUT_MS,
      sentinelTLS: connection.tls,
      enableTLSForSentinelMode: tls,
      failoverDetector: true,
    });
  }
  if (path !== undefined) return new Redis({ ...options, path });
  // Hosted Redis picks the database by SNI, which Node sends only when told to.
  const named = tls && isIP(first.host) === 0 ? { tls: { servername: first.host } } : {};
  return new Redis({ ...options, ...first, ...named });
}

/** Resolves when the client is connected, or after `timeoutMs`, whichever is first. */
export function whenReady(client: RedisClient, timeoutMs: number): Promise<void> {
  if (client.status === 'ready') return Promise.resolve();
  return new Promise((resolve) => {
    const finish = (): void => {
      clearTimeout(timer);
      client.off('ready', finish).off('end', finish);
      resolve();
    };
    const timer = setTimeout(finish, timeoutMs);
    client.on('ready', finish).on('end', finish);
  });
}
