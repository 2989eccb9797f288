import { messageOf, type Logger } from '../../../shared/logger.ts';
import { connectRedis, whenReady } from '../../../shared/redis.ts';
import type { Config } from '../../config/schema.ts';
import { HISTORY_TTL_MS } from '../../store/history.ts';
import type { Backend } from '../backend.ts';
import { connectCluster, requireRuntimeClass } from './cluster.ts';
import { unless } from './errors.ts';
import { loadBlueprint } from './manifest/manifest.ts';
import { KubernetesPools } from './pools.ts';
import { KubernetesRuntime } from './runtime.ts';
import { KubernetesSnapshots } from './snapshots.ts';
import { SharedHistory } from './store/history.ts';
import { Leases } from './store/leases.ts';
import { KubernetesStore } from './store/store.ts';
import { noteExits } from './watch/exits.ts';
import { SandboxClaims } from './watch/sandbox-claims.ts';
import { Workloads } from './watch/workloads.ts';

export { checkBackend } from './check.ts';

const FIRST_CONNECT_MS = 1000;
/** How soon a replica learns of another's drafts without being asked for one. */
const DRAFT_POLL_MS = 1000;
const DRAFT_TTL_MARGIN_MS = 600_000;

export async function openBackend(config: Config, log: Logger): Promise<Backend> {
  const blueprint = await loadBlueprint(config);
  const { provider } = blueprint;
  const cluster = await connectCluster(config, log);
  const { enabled, dsn } = config.renew_intent.redis;
  const redis = enabled && dsn !== undefined ? connectRedis(dsn, log) : undefined;
  const prefix = `opensandbox:${cluster.namespace}:${provider.type}`;

  const workloads = new Workloads(cluster, provider, config.limits.min_idle_ttl_seconds);
  const leases = new Leases(cluster, workloads);
  const claims =
    provider.type === 'agent-sandbox' ? new SandboxClaims(cluster, workloads) : undefined;
  const exits = provider.type === 'batchsandbox' ? noteExits(cluster, workloads) : undefined;
  const pools = provider.poolsAndSnapshots ? new KubernetesPools(cluster) : undefined;
  const snapshots = provider.poolsAndSnapshots ? new KubernetesSnapshots(cluster) : undefined;
  const store = new KubernetesStore(workloads, leases, {
    redis,
    key: `${prefix}:drafts`,
    ttlMs: config.limits.pending_failure_ttl_seconds * 1000 + DRAFT_TTL_MARGIN_MS,
  });
  const history = new SharedHistory(redis, `${prefix}:history:`);
  workloads.cache.subscribe((next, previous) => history.witness(next, previous));
  const runtime = new KubernetesRuntime({
    cluster,
    blueprint,
    workloads,
    leases,
    store,
    pools,
    claims,
  });

  const retainHistories = (): void => {
    for (const { id } of store.all()) history.retain(id);
  };
  const timers = [
    setInterval(() => void store.drafts.refresh(), DRAFT_POLL_MS),
    setInterval(retainHistories, HISTORY_TTL_MS / 24),
  ];
  const close = (): Promise<void> => {
    timers.forEach(clearInterval);
    for (const part of [exits, claims, leases, workloads, cluster.client]) part?.close();
    redis?.disconnect();
    return Promise.resolve();
  };

  try {
    // Reading a RuntimeClass takes a ClusterRole, which not every operator can grant.
    await unless(requireRuntimeClass(cluster, config), 'NotPermitted');
    // Leases first, so that no sandbox is ever seen without its activity.
    const noLeases = await leases.collection.openWhenServed();
    await workloads.open();
    const noClaims = await claims?.collection.openWhenServed();
    if (noLeases) log.warn(`Nothing is suspended for idleness yet. ${messageOf(noLeases)}`);
    if (noClaims) log.info(`SandboxClaims are not followed yet. ${messageOf(noClaims)}`);
    if (redis !== undefined) await whenReady(redis, FIRST_CONNECT_MS);
    await store.drafts.refresh();
    retainHistories();
  } catch (error) {
    await close();
    throw error;
  }
  return { runtime, store, history, snapshots, pools, close };
}
