// The global of this name is behind a getter, which every request would call.
import { performance } from 'node:perf_hooks';
import { LRUCache } from 'lru-cache';
import { MAX_INTENT_AGE_MS, type Intent } from './intent.ts';
import type { Route } from './route.ts';

/** What the throttle needs to know of a sandbox. A `Route` will do. */
export type ActivityPolicy = Pick<Route, 'id' | 'namespace' | 'extendSeconds' | 'activeTtlSeconds'>;

export interface Clock {
  /** Monotonic milliseconds. All intervals run on it, so a step of the wall clock does no harm. */
  now(): number;
  unixNow(): number;
  /** Returns the function that cancels the call. */
  after(delayMs: number, call: () => void): () => void;
}

export interface ThrottleOptions {
  /** 0 turns throttling off: every access is reported. */
  minIntervalMs: number;
  /** One call at a time. If it rejects, its sandboxes stay due. */
  push(intents: readonly Intent[]): Promise<void>;
  /** More than 1 for a throttle that feeds another, which needs fresher news than it passes on. */
  reportsPerInterval?: number;
  maxSandboxes?: number;
  clock?: Clock;
}

/** One sandbox's state. Callers only hand it back to `end`. */
export interface Activity {
  sandbox: ActivityPolicy;
  port: number;
  path: string | undefined;
  /** Requests and streams in progress. */
  open: number;
  /** Accesses since the last report. */
  unreported: number;
  seenAt: number;
  reportedAt: number;
}

const MAX_BATCH = 1000;
const RETRY_MS = 1000;
/** Looking for due sandboxes visits every active one, so the more there are, the rarer it is. */
const MIN_SCAN_GAP_MS = 50;
const VISITS_PER_MS = 200;
/** An exchange that ends sooner than this is one access; a longer one is a stream. */
const STREAM_MS = 1000;

const SYSTEM_CLOCK: Clock = {
  now: () => performance.now(),
  unixNow: () => Date.now(),
  after(delayMs, call) {
    const timer = setTimeout(call, delayMs).unref();
    return () => clearTimeout(timer);
  },
};

/** The least time between two intents: short enough that one may be lost and the sandbox live. */
function intervalOf(sandbox: ActivityPolicy, minIntervalMs: number): number {
  const lifeSeconds = Math.min(
    sandbox.extendSeconds ?? Infinity,
    sandbox.activeTtlSeconds ?? Infinity,
  );
  return Math.min(minIntervalMs, (lifeSeconds * 1000) / 3);
}

/**
 * Turns accesses into at most one intent per sandbox per interval. The first is reported at once,
 * later ones when the interval ends, and a stream for as long as it stays open.
 */
export class ActivityThrottle {
  /** Accesses that came too soon after another to be reported at once. */
  throttled = 0;

  readonly #options: ThrottleOptions;
  readonly #clock: Clock;
  readonly #known: LRUCache<string, Activity>;
  /** Those with something to report, now or when their interval ends. */
  readonly #active = new Set<Activity>();
  #earliestScan = -Infinity;
  #nextScan: { at: number; cancel(): void } | undefined;
  #pushing: Promise<void> | undefined;
  #closed = false;

  constructor(options: ThrottleOptions) {
    this.#options = options;
    this.#clock = options.clock ?? SYSTEM_CLOCK;
    this.#known = new LRUCache({
      // Unlike `max`, this does not allocate for the limit up front.
      maxSize: options.maxSandboxes ?? 250_000,
      sizeCalculation: () => 1,
      dispose: (activity) => {
        if (activity.open === 0) this.#active.delete(activity);
      },
    });
  }

  /** A request or stream has been admitted. `path` may have a query, which is left out. */
  begin(sandbox: ActivityPolicy, port: number, path?: string): Activity {
    const activity = this.#activityOf(sandbox);
    activity.port = port;
    activity.path = path;
    activity.open++;
    const now = this.#clock.now();
    const intervalMs = intervalOf(sandbox, this.#options.minIntervalMs);
    const sinceReportMs = activity.unreported > 0 ? 0 : now - activity.reportedAt;
    if (sinceReportMs < intervalMs) this.throttled++;
    this.#note(activity, now);
    return activity;
  }

  /** Call once for each `begin`. */
  end(activity: Activity): void {
    activity.open--;
    const now = this.#clock.now();
    if (now - activity.seenAt >= this.#streamMs(activity)) this.#note(activity, now);
  }

  /** Takes in what another throttle has reported. */
  merge(sandbox: ActivityPolicy, { observedAt, port = 0, requestUri }: Intent): void {
    const activity = this.#activityOf(sandbox);
    activity.port = port;
    activity.path = requestUri;
    this.#note(activity, this.#clock.now() - Math.max(0, this.#clock.unixNow() - observedAt));
  }

  /** Reports what is left, without waiting for intervals to end. Tries once, and never rejects. */
  async close(): Promise<void> {
    this.#closed = true;
    this.#nextScan?.cancel();
    await this.#pushing;
    const left = [...this.#active].filter(({ unreported, open }) => unreported + open > 0);
    while (left.length > 0 && (await this.#report(left.splice(0, MAX_BATCH))));
  }

  #activityOf(sandbox: ActivityPolicy): Activity {
    let activity = this.#known.get(sandbox.id);
    if (activity === undefined) {
      activity = {
        sandbox,
        port: 0,
        path: undefined,
        open: 0,
        unreported: 0,
        seenAt: -Infinity,
        reportedAt: -Infinity,
      };
      this.#known.set(sandbox.id, activity);
    }
    activity.sandbox = sandbox;
    return activity;
  }

  #note(activity: Activity, at: number): void {
    if (at > activity.seenAt) activity.seenAt = at;
    if (activity.unreported++ > 0) return;
    this.#active.add(activity);
    this.#scanAt(this.#dueAt(activity));
  }

  #streamMs({ sandbox }: Activity): number {
    return Math.min(STREAM_MS, intervalOf(sandbox, this.#options.minIntervalMs) || STREAM_MS);
  }

  #dueAt(activity: Activity): number {
    const { minIntervalMs, reportsPerInterval = 1 } = this.#options;
    const windowMs = intervalOf(activity.sandbox, minIntervalMs) / reportsPerInterval;
    const waitMs =
      activity.unreported > 0 ? windowMs : Math.max(windowMs, this.#streamMs(activity));
    return activity.reportedAt + waitMs;
  }

  #scanAt(wanted: number): void {
    // A push in progress is followed by a scan anyway.
    if (this.#closed || this.#pushing !== undefined) return;
    const now = this.#clock.now();
    const at = Math.max(Math.min(wanted, now + MAX_INTENT_AGE_MS), this.#earliestScan, now);
    if (this.#nextScan !== undefined && this.#nextScan.at <= at) return;
    this.#nextScan?.cancel();
    this.#nextScan = { at, cancel: this.#clock.after(Math.ceil(at - now), () => this.#scan()) };
  }

  #scan(): void {
    const now = this.#clock.now();
    this.#nextScan = undefined;
    this.#earliestScan = now + Math.max(MIN_SCAN_GAP_MS, this.#active.size / VISITS_PER_MS);
    const due: Activity[] = [];
    let nextDueAt = Infinity;
    for (const activity of this.#active) {
      const dueAt = this.#dueAt(activity);
      if (activity.unreported + activity.open === 0) this.#retire(activity);
      else if (dueAt <= now) due.push(activity);
      else nextDueAt = Math.min(nextDueAt, dueAt);
    }
    if (due.length > 0) this.#pushing = this.#reportAll(due);
    else if (nextDueAt < Infinity) this.#scanAt(nextDueAt);
  }

  #retire(activity: Activity): void {
    this.#active.delete(activity);
    // It is a slice of the request, and would keep all of that in memory.
    activity.path = undefined;
  }

  async #reportAll(due: Activity[]): Promise<void> {
    let pushed = true;
    while (pushed && due.length > 0) pushed = await this.#report(due.splice(0, MAX_BATCH));
    if (!pushed) this.#earliestScan = this.#clock.now() + RETRY_MS;
    this.#pushing = undefined;
    this.#scanAt(-Infinity);
  }

  async #report(batch: readonly Activity[]): Promise<boolean> {
    const now = this.#clock.now();
    const intents = batch.flatMap((activity) => this.#takeIntents(activity, now));
    try {
      await this.#options.push(intents);
      return true;
    } catch {
      for (const activity of batch) {
        activity.reportedAt = -Infinity;
        activity.unreported ||= 1;
      }
      return false;
    }
  }

  #takeIntents(activity: Activity, now: number): Intent[] {
    const { sandbox, port, path, open, unreported } = activity;
    if (open > 0) activity.seenAt = now;
    // After a long outage the true time would have the intent dropped as stale.
    const ageMs = Math.min(now - activity.seenAt, MAX_INTENT_AGE_MS / 2);
    const observedAt = Math.round(this.#clock.unixNow() - ageMs);
    const intent: Intent = { sandboxId: sandbox.id, observedAt, port };
    if (path !== undefined) intent.requestUri = path.split('?', 1)[0];
    if (sandbox.namespace !== undefined) intent.namespace = sandbox.namespace;

    const count = this.#options.minIntervalMs > 0 ? 1 : Math.min(unreported || 1, MAX_BATCH);
    activity.unreported = 0;
    activity.reportedAt = now;
    return Array<Intent>(count).fill(intent);
  }
}
