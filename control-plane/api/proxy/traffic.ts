import type { IncomingMessage } from 'node:http';
import { ActivityThrottle } from '../../../shared/activity-throttle.ts';
import type { Intent } from '../../../shared/intent.ts';
import { skipsActivity } from '../../../shared/request-headers.ts';
import type { Route } from '../../../shared/route.ts';
import { WakeSignals } from '../../../shared/wake/signals.ts';
import {
  DEFAULT_WAKE_LIMITS,
  WaitingRoom,
  type HoldOutcome,
} from '../../../shared/wake/waiting-room.ts';
import type { RouteSource } from '../../lifecycle/service.ts';
import type { ApiParts } from '../parts.ts';

/** What proxied traffic does to a sandbox's life: it is activity, and it wakes. As in a gateway, but without a queue. */
export class Traffic {
  readonly #isSeen: boolean;
  readonly #routes: RouteSource;
  readonly #throttle: ActivityThrottle;
  readonly #signals: WakeSignals;
  readonly #room: WaitingRoom;
  readonly #submitting = new Set<Promise<void>>();

  constructor({ config: { renew_intent: renewal, limits }, routes, submitIntent }: ApiParts) {
    this.#isSeen = renewal.enabled;
    this.#routes = routes;
    // Pushes take turns, so one that waited for a slow renewal would hold up other sandboxes.
    const push = (intents: readonly Intent[]): Promise<void> => {
      for (const intent of intents) {
        const submitted = submitIntent(intent).finally(() => this.#submitting.delete(submitted));
        this.#submitting.add(submitted);
      }
      return Promise.resolve();
    };
    this.#throttle = new ActivityThrottle({
      minIntervalMs: renewal.min_interval_seconds * 1000,
      push,
    });
    this.#signals = new WakeSignals({ push });
    this.#room = new WaitingRoom(
      {
        ...DEFAULT_WAKE_LIMITS,
        timeoutMs: limits.wake_timeout_seconds * 1000,
        maxHeld: limits.wake_waiting_requests,
      },
      (wanted) => void this.#signals.want(wanted),
    );
  }

  routeChanged(id: string, route: Route | undefined): void {
    this.#room.routeChanged(id, route);
    this.#signals.routeChanged(id, route);
  }

  /** Whether the request has to wait for a wake. */
  mustHold(request: IncomingMessage, route: Route, port: number): boolean {
    return this.#counts(request) && this.#room.mustHold(route, port);
  }

  /** Has the sandbox woken, and waits until its port accepts. */
  async hold(
    request: IncomingMessage,
    id: string,
    port: number,
    gone: AbortSignal,
  ): Promise<HoldOutcome> {
    let endActivity: (() => void) | undefined;
    const current = (): Route | undefined => {
      const route = this.#routes.peek(id);
      // Waiting for a slow app is use, which must keep the sandbox from a new suspension.
      if (route?.state === 'ready') endActivity ??= this.begin(request, route, port);
      return route;
    };
    return this.#room.hold(request, port, current, gone).finally(() => endActivity?.());
  }

  /** The request is activity from now until the returned function is called. */
  begin(request: IncomingMessage, route: Route, port: number): () => void {
    if (!this.#counts(request)) return () => undefined;
    const activity = this.#throttle.begin(route, port);
    return () => this.#throttle.end(activity);
  }

  /** Sends away those who wait, so that they try another replica. */
  drain(): void {
    this.#room.close();
  }

  /** Reports the activity that is still inside its throttle window. */
  async close(): Promise<void> {
    await this.#throttle.close();
    await Promise.all(this.#submitting);
  }

  #counts(request: IncomingMessage): boolean {
    return this.#isSeen && !skipsActivity(request);
  }
}
