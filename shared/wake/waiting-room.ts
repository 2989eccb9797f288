import { setTimeout as sleep } from 'node:timers/promises';
import { canReload, type RequestLike } from '../request-headers.ts';
import { targetOf, type Route } from '../route.ts';
import { accepts } from './port-probe.ts';

export interface WakeLimits {
  timeoutMs: number;
  maxHeld: number;
  /** The longest pause between two tries of a port. */
  retryIntervalMs: number;
}

export const DEFAULT_WAKE_LIMITS: Readonly<WakeLimits> = {
  timeoutMs: 30_000,
  maxHeld: 1024,
  retryIntervalMs: 50,
};

/**
 * `over`: there is nothing more to wait for, and the route says how things stand. `page`: a browser
 * should be told to reload. `left`: the client has gone.
 */
export type HoldOutcome = 'over' | 'page' | 'timeout' | 'full' | 'left';

interface Waiter {
  port: number;
  release(outcome: HoldOutcome): void;
}

/** The requests that wait for one sandbox. It is dissolved when the route changes. */
interface Group {
  route: Route;
  waiters: Set<Waiter>;
  probedPorts: Set<number>;
}

/** A woken sandbox is ready before its apps are, so each port is tried before it gets a request. */
interface WarmUp {
  until: number;
  acceptingPorts: Set<number>;
}

const REMINDER_MS = 250;
/** A browser is better served by a page that reloads, unless the app is about to answer. */
const BROWSER_PATIENCE_MS = 1000;

/** Holds requests for suspended sandboxes until the route is ready and the port accepts. */
export class WaitingRoom {
  held = 0;

  readonly #limits: WakeLimits;
  readonly #want: (routes: Route[]) => void;
  readonly #groups = new Map<string, Group>();
  readonly #waking = new Map<string, 'asleep' | WarmUp>();
  /** Wanted since the last reminder, so that a flood of requests is not a flood of calls. */
  readonly #wanted = new Set<string>();
  readonly #reminder = setInterval(() => this.#remind(), REMINDER_MS).unref();

  /** `want` hears at once of a suspended sandbox that is waited for, and again while that lasts. */
  constructor(limits: WakeLimits, want: (routes: Route[]) => void) {
    this.#limits = limits;
    this.#want = want;
  }

  /** Must hear of every change of a route. */
  routeChanged(id: string, route: Route | undefined): void {
    const state = route?.wakeOnAccess === true ? route.state : undefined;
    if (state === 'suspended') this.#waking.set(id, 'asleep');
    else if (state !== 'ready' && state !== 'starting') this.#waking.delete(id);
    else if (state === 'ready' && this.#waking.get(id) === 'asleep') {
      const until = performance.now() + this.#limits.timeoutMs;
      this.#waking.set(id, { until, acceptingPorts: new Set() });
    }
    this.#wanted.delete(id);
    for (const waiter of this.#groups.get(id)?.waiters ?? []) waiter.release('over');
  }

  mustHold(route: Route, port: number): boolean {
    if (route.wakeOnAccess !== true) return false;
    if (route.state === 'suspended') return true;
    const waking = this.#waking.get(route.id);
    if (waking === undefined || waking === 'asleep') return waking === 'asleep';
    if (performance.now() >= waking.until) {
      this.#waking.delete(route.id);
      return false;
    }
    const reachable = route.state === 'starting' || targetOf(route, port) !== undefined;
    return reachable && !waking.acceptingPorts.has(port);
  }

  /** Resolves once `mustHold` no longer holds for the sandbox's `current` route, or a limit is hit. */
  async hold(
    head: RequestLike,
    port: number,
    current: () => Route | undefined,
    clientGone: AbortSignal,
  ): Promise<HoldOutcome> {
    const { timeoutMs } = this.#limits;
    const began = performance.now();
    for (let route = current(); route && this.mustHold(route, port); route = current()) {
      if (clientGone.aborted) return 'left';
      this.ask(route);
      if (canReload(head) && route.state !== 'ready') return 'page';
      if (this.held >= this.#limits.maxHeld && !this.#makeRoomFor(route.id)) return 'full';
      const patienceMs = canReload(head) ? Math.min(BROWSER_PATIENCE_MS, timeoutMs) : timeoutMs;
      const leftMs = began + patienceMs - performance.now();
      const outcome = await this.#sit(route, port, leftMs, clientGone);
      if (outcome !== 'over') return outcome === 'timeout' && canReload(head) ? 'page' : outcome;
    }
    return 'over';
  }

  /** Has a suspended sandbox woken, without waiting for it. */
  ask(route: Route): void {
    if (route.state !== 'suspended' || this.#wanted.has(route.id)) return;
    this.#waking.set(route.id, 'asleep');
    this.#wanted.add(route.id);
    this.#want([route]);
  }

  /** Those still held are told that their time is up. */
  close(): void {
    clearInterval(this.#reminder);
    for (const { waiters } of this.#groups.values()) {
      for (const waiter of waiters) waiter.release('timeout');
    }
  }

  #sit(route: Route, port: number, forMs: number, clientGone: AbortSignal): Promise<HoldOutcome> {
    const group: Group = this.#groups.get(route.id) ?? {
      route,
      waiters: new Set(),
      probedPorts: new Set(),
    };
    this.#groups.set(route.id, group);
    return new Promise((resolve) => {
      const leave = (): void => waiter.release('left');
      const timer = setTimeout(() => waiter.release('timeout'), Math.max(0, forMs));
      const waiter: Waiter = {
        port,
        release: (outcome) => {
          clearTimeout(timer);
          clientGone.removeEventListener('abort', leave);
          this.held--;
          group.waiters.delete(waiter);
          if (group.waiters.size === 0) this.#groups.delete(route.id);
          resolve(outcome);
        },
      };
      clientGone.addEventListener('abort', leave);
      this.held++;
      group.waiters.add(waiter);
      if (route.state === 'ready' && !group.probedPorts.has(port)) void this.#probe(group, port);
    });
  }

  /** One flooded sandbox must not keep the others asleep, so the largest group gives up a place. */
  #makeRoomFor(id: string): boolean {
    let largest = new Set<Waiter>();
    for (const { waiters } of this.#groups.values()) {
      if (waiters.size > largest.size) largest = waiters;
    }
    if (largest.size <= (this.#groups.get(id)?.waiters.size ?? 0) + 1) return false;
    [...largest].at(-1)?.release('full');
    return true;
  }

  async #probe({ route, waiters, probedPorts }: Group, port: number): Promise<void> {
    const target = targetOf(route, port);
    const waiting = (): Waiter[] => [...waiters].filter((waiter) => waiter.port === port);
    probedPorts.add(port);
    for (let pauseMs = 2; target !== undefined && waiting().length > 0; pauseMs *= 1.2) {
      const accepted = await accepts(target, route.published !== undefined);
      // With nobody left, the route may have changed, and the answer be about the old one.
      if (accepted && waiters.size > 0) {
        const waking = this.#waking.get(route.id);
        if (typeof waking === 'object') waking.acceptingPorts.add(port);
        for (const waiter of waiting()) waiter.release('over');
        break;
      }
      await sleep(Math.min(pauseMs, this.#limits.retryIntervalMs));
    }
    probedPorts.delete(port);
  }

  #remind(): void {
    this.#wanted.clear();
    const routes = Array.from(this.#groups.values(), ({ route }) => route);
    const suspended = routes.filter(({ state }) => state === 'suspended');
    if (suspended.length > 0) this.#want(suspended);
  }
}
