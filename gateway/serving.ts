import type { ActivityThrottle } from '../shared/activity-throttle.ts';
import { TrustedProxies } from '../shared/forward/trusted-proxies.ts';
import type { Logger } from '../shared/logger.ts';
import { WaitingRoom } from '../shared/wake/waiting-room.ts';
import type { ServingOptions } from './options.ts';
import type { Attempts } from './phases/attempts.ts';
import { decide, type Phases } from './phases/decide.ts';
import { Resolver } from './phases/resolve.ts';
import { routeByHeader, routeByUri } from './phases/route.ts';
import { SecureAccess } from './phases/secure-access.ts';
import type { Acceptors } from './relay/acceptors.ts';
import { startListener } from './relay/listener.ts';
import type { Observer } from './relay/options.ts';
import type { CatchUp } from './routes/look-ups.ts';
import type { RouteTable } from './routes/table.ts';
import { accessLog } from './telemetry/access-log.ts';
import type { Readings } from './telemetry/readings.ts';
import { Tally } from './telemetry/tally.ts';

/** What serves clients: this process, or a pool of workers. */
export interface Serving {
  readonly port: number;
  readonly acceptors?: Acceptors | undefined;
  /** Processes that accept connections now. */
  workers(): number;
  read(): Promise<Readings>;
  /** Resolves when requests have finished, or the drain timeout has ended them. */
  drain(): Promise<void>;
}

/** What the primary does for all who serve. A worker reaches it over IPC. */
export interface Primary {
  table: RouteTable;
  catchUp: CatchUp;
  /** Absent while intents are off. */
  activity: { throttle: ActivityThrottle; wake(ids: readonly string[]): void } | undefined;
}

/** Serves clients in this process. */
export async function startServing(
  options: ServingOptions,
  primary: Primary,
  attempts: Attempts,
  log: Logger,
): Promise<Serving> {
  const { table, activity } = primary;
  const proxies = new TrustedProxies(options.listener.trustedProxies);
  const tally = new Tally();
  const waitingRoom =
    options.wake &&
    activity &&
    new WaitingRoom(options.wake, (routes) => activity.wake(routes.map(({ id }) => id)));
  if (waitingRoom !== undefined) {
    for (const route of table.routes()) waitingRoom.routeChanged(route.id, route);
    table.subscribe((id, route) => waitingRoom.routeChanged(id, route));
  }
  const phases: Phases = {
    router: options.mode === 'uri' ? routeByUri : routeByHeader,
    resolver: new Resolver(table, primary.catchUp),
    secureAccess: new SecureAccess(options.signingKeys, proxies, attempts),
    maxSandboxRequests: options.maxSandboxRequests,
    throttle: activity?.throttle,
    waitingRoom,
    reportsPaths: options.mode === 'uri',
    tally,
    draining: false,
  };

  const logRequest = options.accessLog ? accessLog(log, phases.router, proxies) : undefined;
  const observe: Observer = (status, durationMs, head, pass) => {
    tally.countRequest(status, durationMs);
    logRequest?.(status, durationMs, head, pass);
  };
  const listener = await startListener({
    ...options.listener,
    decide: (head) => decide(phases, head),
    observe: options.metrics || options.accessLog ? observe : undefined,
    log,
  });
  table.subscribe((_id, route, previous) => {
    // Whoever gets the address next must not be sent requests down the old connections.
    if (previous?.instance && previous.instance !== route?.instance) {
      listener.evict(previous.instance);
    }
  });

  return {
    port: listener.port,
    acceptors: listener.acceptors,
    workers: () => 1,
    read: () =>
      Promise.resolve({
        ...tally.read(),
        open_connections: listener.openConnections(),
        held_requests: waitingRoom?.held ?? 0,
        intents_throttled_total: activity?.throttle.throttled ?? 0,
        worker_restarts_total: 0,
      }),
    async drain() {
      phases.draining = true;
      // Just before connections are cut, so that held requests learn that they were not forwarded.
      const lastCall = setTimeout(() => waitingRoom?.close(), options.drainTimeoutMs * 0.9);
      await listener.drain(options.drainTimeoutMs);
      clearTimeout(lastCall);
      waitingRoom?.close();
    },
  };
}
