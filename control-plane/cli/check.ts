import { messageOf } from '../../shared/logger.ts';
import { loadConfig, type LoadedConfig } from '../config/load.ts';
import { openLog } from '../config/log-files.ts';
import type { Config } from '../config/schema.ts';
import type { Finding } from '../runtimes/backend.ts';
import { loadBackend } from '../runtimes/load.ts';
import { isKeylessAllowed, KEYLESS_MEND } from './keyless.ts';

const REDIS_WAIT_MS = 3000;

/** Prints a line for each thing that the server needs. Resolves to whether all are in order. */
export async function check(path: string): Promise<boolean> {
  let loaded: LoadedConfig;
  try {
    loaded = await loadConfig(path);
  } catch (error) {
    for (const line of messageOf(error).split('\n')) print('FAIL', 'config', line);
    return false;
  }
  const { config, warnings } = loaded;
  print('ok', 'config', path);
  for (const warning of warnings) print('warn', 'config', warning);

  const checks = [checkKey, checkLogFiles, checkRuntime, checkRedis];
  const findings = (await Promise.all(checks.map(async (run) => run(config)))).flat();
  for (const { ok, subject, detail, mend } of findings) {
    print(ok ? 'ok' : 'FAIL', subject, detail);
    if (mend !== undefined && !ok) print('', '', `To mend it: ${mend}`);
  }
  return findings.every(({ ok }) => ok);
}

function print(verdict: string, subject: string, text: string): void {
  console.log(`${verdict.padEnd(5)}${subject.padEnd(16)} ${text}`);
}

function checkKey({ server }: Config): Finding[] {
  const subject = 'API key';
  if (server.api_key !== '') return [{ subject, ok: true, detail: 'set' }];
  return [
    {
      subject,
      ok: isKeylessAllowed(),
      detail: 'none: anyone who reaches the port is let in',
      mend: KEYLESS_MEND,
    },
  ];
}

async function checkLogFiles({ log }: Config): Promise<Finding[]> {
  if (!log.file_enabled) return [];
  try {
    for (const key of ['file_path', 'access_file_path'] as const) await openLog(log, key).close();
    return [{ subject: 'log', ok: true, detail: log.file_path }];
  } catch (error) {
    return [{ subject: 'log', ok: false, detail: messageOf(error) }];
  }
}

async function checkRuntime(config: Config): Promise<Finding[]> {
  try {
    return await (await loadBackend(config.runtime.type)).checkBackend(config);
  } catch (error) {
    return [{ subject: config.runtime.type, ok: false, detail: messageOf(error) }];
  }
}

async function checkRedis({
  runtime,
  renew_intent: { enabled, redis },
}: Config): Promise<Finding[]> {
  // On Kubernetes it also keeps histories and failed creates.
  const used = enabled || runtime.type === 'kubernetes';
  if (!used || !redis.enabled || redis.dsn === undefined) return [];
  const { connectRedis, redactDsn, whenReady } = await import('../../shared/redis.ts');
  const client = connectRedis(redis.dsn);
  const where = redactDsn(redis.dsn);
  let cause: unknown;
  client.on('error', (error: unknown) => (cause ??= error));
  try {
    await whenReady(client, REDIS_WAIT_MS);
    const depth = await client.llen(redis.queue_key);
    return [{ subject: 'Redis', ok: true, detail: `${where}, with ${depth} intents waiting` }];
  } catch (error) {
    const why = messageOf(cause ?? error);
    return [{ subject: 'Redis', ok: false, detail: `${where}: ${why}`, mend: redisMend(why) }];
  } finally {
    client.disconnect();
  }
}

function redisMend(why: string): string {
  if (/NOAUTH|WRONGPASS|AUTH/.test(why)) {
    return 'Put the right user and password in renew_intent.redis.dsn: redis://user:password@host:6379/0';
  }
  if (why.includes('NOPERM')) return 'Allow this Redis user the keys opensandbox:* and the queue.';
  if (why.includes('WRONGTYPE'))
    return 'That key holds something other than a list. Choose another renew_intent.redis.queue_key.';
  return 'Start Redis, or correct renew_intent.redis.dsn (rediss:// for TLS).';
}
