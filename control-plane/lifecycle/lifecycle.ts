import type { IntentSource } from '../../shared/intent-queue.ts';
import type { Logger } from '../../shared/logger.ts';
import type { Config } from '../config/schema.ts';
import { Metrics } from '../metrics.ts';
import { Consumer } from '../renewal/consumer.ts';
import { Gate } from '../renewal/gate.ts';
import type { Backend } from '../runtimes/backend.ts';
import { probeActivity } from './active-probe.ts';
import { Claims } from './claims.ts';
import { SYSTEM_CLOCK, type Clock } from './clock.ts';
import type { Context } from './context.ts';
import { Lookout, type ActivityFeed } from './lookout.ts';
import { Operations } from './operations.ts';
import { Provisioner } from './provisioner.ts';
import { Records } from './records.ts';
import { Routes } from './routes.ts';
import type { Sandbox } from './sandbox.ts';
import { Sandboxes } from './sandboxes.ts';
import { Scheduler } from './scheduler.ts';
import { Stepper } from './stepper.ts';

export interface LifecycleOptions {
  readonly log: Logger;
  /** The queue that gateways push to, if there is one. */
  readonly intents?: IntentSource;
  readonly clock?: Clock;
  readonly claims?: Claims;
}

export interface Lifecycle {
  readonly context: Context;
  readonly sandboxes: Sandboxes;
  readonly routes: Routes;
  readonly gate: Gate;
  /** Acts on nothing by itself: its owner calls `tick`. */
  readonly scheduler: Scheduler;
}

/** The proxy route reports in-process, so nothing of it can be delayed or lost on the way. */
const NO_QUEUE: ActivityFeed = { reachableSince: () => 0, caughtUp: () => Promise.resolve(true) };

/** Wires one replica's rules to a backend, and starts consuming intents. */
export function createLifecycle(
  config: Config,
  backend: Backend,
  options: LifecycleOptions,
): Lifecycle {
  const { log, intents, clock = SYSTEM_CLOCK, claims = new Claims() } = options;
  const { runtime, store, history, snapshots } = backend;
  const metrics = new Metrics(store, intents);
  const report: Context['report'] = (id, event) => {
    const { type, ...facts } = event;
    history.append(id, { at: clock.now(), ...event });
    metrics.event(type);
    log[type.startsWith('renew') ? 'debug' : 'info']({ sandbox: id, ...facts }, `sandbox ${type}`);
  };
  const context: Context = {
    runtime,
    store,
    records: new Records(store),
    clock,
    log,
    metrics,
    report,
  };

  const routes = new Routes(store);
  const probe = async ({ id, idlePolicy }: Sandbox): Promise<boolean> => {
    const route = routes.peek(id);
    const activeProbe = idlePolicy?.activeProbe;
    return route !== undefined && activeProbe !== undefined && probeActivity(route, activeProbe);
  };
  const consumer = intents && new Consumer(intents);
  const lookout = new Lookout(clock, consumer ?? NO_QUEUE);
  const operations = new Operations(context, claims);
  const stepper = new Stepper(context, {
    claims,
    operations,
    lookout,
    seesTraffic: config.renew_intent.enabled,
    failureTtlMs: config.limits.pending_failure_ttl_seconds * 1000,
  });
  const scheduler = new Scheduler(context, { stepper, lookout, probe });

  const secret = config.server.api_key;
  const provisioner = new Provisioner(context, { scheduler, operations, snapshots, secret });
  const sandboxes = new Sandboxes(context, scheduler, provisioner, history);
  const cooldownMs = config.renew_intent.min_interval_seconds * 1000;
  const gate = new Gate(context, { scheduler, lookout, cooldownMs });
  consumer?.start(gate, config.renew_intent.redis.consumer_concurrency);
  return { context, sandboxes, routes, gate, scheduler };
}
