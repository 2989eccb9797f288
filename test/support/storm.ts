import autocannon from 'autocannon';
import { decodeIntent } from '../../shared/intent.ts';
import { expireIn, inParallel, optIn, startDeployment } from './deployment.ts';
import type { TestRedis } from './redis.ts';
import type { Scope } from './scope.ts';

export interface StormPlan {
  sandboxes: number;
  intervalSeconds: number;
  /** Also each sandbox's life when a run begins. A run lasts longer, so only renewals get it through. */
  extendSeconds: number;
  seconds: number;
}

/** Sets a deployment up, and returns the function that puts it under one rate of requests. */
export async function prepareStorm(scope: Scope, plan: StormPlan) {
  const { intervalSeconds, extendSeconds } = plan;
  const { redis, servers, gateways, appPort, store, renewals } = await startDeployment(scope, plan);
  // Every tenth is in use too, but has not opted in.
  const isOptedIn = (index: number) => index % 10 !== 9;
  const ids: string[] = await inParallel(plan.sandboxes, async (index) => {
    const fields = { timeout: 86_400, ...(isOptedIn(index) && optIn(extendSeconds)) };
    return (await servers[index % 2].create(fields)).id;
  });
  const optedIn = ids.filter((_, index) => isOptedIn(index));
  const others = ids.filter((_, index) => !isOptedIn(index));

  let intents = new Map<string, number>();
  const monitor = await redis.client.monitor();
  scope.teardown(() => monitor.disconnect());
  monitor
    .on('error', () => {})
    .on('monitor', (_time, [command, , ...payloads]: string[]) => {
      if (command.toLowerCase() !== 'lpush') return;
      for (const { sandboxId } of payloads.map((payload) => decodeIntent(payload)!)) {
        intents.set(sandboxId, (intents.get(sandboxId) ?? 0) + 1);
      }
    });

  /** `midway` runs when half the time has passed. */
  return async (
    requestsPerSecond: number,
    seconds = plan.seconds,
    midway?: (redis: TestRedis) => unknown,
  ) => {
    await inParallel(optedIn.length, (index) =>
      expireIn(servers[index % 2], optedIn[index], extendSeconds),
    );
    await store.refresh();
    intents = new Map();
    renewals.clear();
    const startedAt = Date.now();
    let turn = 0;
    const setupRequest = (request) => {
      const to = `${ids[turn++ % ids.length]}-${appPort}`;
      return { ...request, headers: { 'opensandbox-ingress-to': to } };
    };
    const timer = setTimeout(() => midway?.(redis), seconds * 500);
    const loads = await Promise.all(
      gateways.map(({ url }) =>
        autocannon({
          url,
          duration: seconds,
          connections: Math.min(16, Math.ceil(requestsPerSecond / 10)),
          overallRate: requestsPerSecond / gateways.length,
          requests: [{ setupRequest }],
        }),
      ),
    );
    clearTimeout(timer);
    await store.refresh();

    const elapsed = (Date.now() - startedAt) / 1000;
    const intentCounts = [...intents.values()];
    const renewalCounts = optedIn.map(
      (id) => (renewals.get(id) ?? []).filter((at) => at >= startedAt).length,
    );
    const sum = (counts: number[]) => counts.reduce((total, count) => total + count, 0);
    const wasRenewed = (id: string) =>
      store.peek(id)!.expiresAt !== store.peek(id)!.createdAt + 86_400_000;
    return {
      requests: sum(loads.map((load) => load['2xx'])),
      failed: sum(loads.map((load) => load.errors + load.non2xx)),
      intents: sum(intentCounts),
      mostIntents: Math.max(0, ...intentCounts),
      intentBound: Math.floor(gateways.length * (1 + elapsed / intervalSeconds)),
      renewals: sum(renewalCounts),
      mostRenewals: Math.max(...renewalCounts),
      renewalBound: Math.floor(1 + elapsed / intervalSeconds),
      expired: optedIn.filter((id) => store.peek(id) === undefined || store.peek(id)!.ending)
        .length,
      othersRenewed: others.filter(wasRenewed).length,
    };
  };
}
