import { join } from 'node:path';
import pLimit from 'p-limit';
import { openSqliteStores } from '../../control-plane/store/sqlite.ts';
import { createLogger } from '../../shared/logger.ts';
import { API_KEY, renewalToml, startServer, type TestServer } from './control-plane.ts';
import { startGateway } from './gateway.ts';
import { freePort } from './ports.ts';
import { ROOT, startProgram } from './programs.ts';
import { startRedis } from './redis.ts';
import type { Scope } from './scope.ts';

export interface DeploymentOptions {
  /** Both the gateways' interval and the servers' cooldown. */
  intervalSeconds: number;
  workers?: number;
  env?: Record<string, string>;
}

export type Deployment = Awaited<ReturnType<typeof startDeployment>>;

/**
 * Two gateways, two servers on one store, and Redis, all real and on loopback. Sandboxes are
 * sleeping processes that share one web backend.
 */
export async function startDeployment(
  scope: Scope,
  { intervalSeconds, workers = 1, env }: DeploymentOptions,
) {
  // A Redis user for each server tells their commands apart.
  const users = ['server0', 'server1'];
  const redis = await startRedis(
    scope,
    users.flatMap((user) => ['--user', user, 'on', 'nopass', '~*', '+@all']),
  );
  const [appPort, faultyPort] = [await freePort(), await freePort()];
  const backendArgs = [join(ROOT, 'test/support/backend.js'), `${appPort}`, `${faultyPort}`];
  await startProgram(scope, process.execPath, backendArgs).waitFor(/listening/);

  const servers: TestServer[] = [];
  for (const user of users) {
    const toml = renewalToml(redis.dsn.replace('//', `//${user}:any@`), intervalSeconds);
    servers.push(await startServer(scope, { toml, env, folder: servers[0]?.folder }));
  }
  const startOneGateway = (index: number) =>
    startGateway(
      scope,
      [
        `--workers=${workers}`,
        '--provider-type=server',
        `--server-url=${servers[index].url}`,
        `--server-token=${API_KEY}`,
        '--renew-intent-enabled',
        `--renew-intent-redis-dsn=${redis.dsn}`,
        `--renew-intent-min-interval=${intervalSeconds}`,
      ],
      env,
    );
  const gateways = await Promise.all([0, 1].map(startOneGateway));

  // A third reader of the store sees what was really written, whatever the servers claim.
  const { store, database, close } = openSqliteStores(
    join(servers[0].folder, 'store.db'),
    createLogger('silent'),
  );
  scope.teardown(close);
  const renewals = new Map<string, number[]>();
  store.subscribe((id, sandbox) => {
    const times = renewals.get(id) ?? [];
    if (sandbox?.renewedAt !== undefined && sandbox.renewedAt !== times.at(-1)) {
      renewals.set(id, [...times, sandbox.renewedAt]);
    }
  });

  return {
    redis,
    servers,
    gateways,
    startOneGateway,
    appPort,
    faultyPort,
    store,
    database,
    renewals,
  };
}

/** Calls `work` for each index, a few at a time. */
export function inParallel<T>(count: number, work: (index: number) => Promise<T>): Promise<T[]> {
  const limit = pLimit(16);
  return Promise.all(Array.from({ length: count }, (_, index) => limit(work, index)));
}

export const optIn = (seconds: number) => ({
  extensions: { 'access.renew.extend.seconds': `${seconds}` },
});

export async function expireIn(server: TestServer, id: string, seconds: number): Promise<void> {
  const expiresAt = new Date(Date.now() + seconds * 1000).toISOString();
  const { status } = await server.call('POST', `/v1/sandboxes/${id}/renew-expiration`, {
    expiresAt,
  });
  if (status !== 200) throw new Error(`renewing ${id} gave ${status}`);
}
