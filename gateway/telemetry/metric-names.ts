export const METRIC_PREFIX = 'opensandbox_ingress_';

export interface Metric {
  type: 'counter' | 'gauge' | 'histogram';
  help: string;
  label?: string;
}

/** Every metric, without its prefix. Each is summed over the workers. */
// prettier-ignore
export const METRICS = {
  requests_total: { type: 'counter', label: 'status_class', help: 'Finished requests and opened tunnels, by 1xx to 5xx' },
  request_duration_seconds: { type: 'histogram', help: 'From the request head to the end of the response, or to the opening of a tunnel' },
  refusals_total: { type: 'counter', label: 'reason', help: "Errors that the gateway answered in a sandbox's place" },
  open_connections: { type: 'gauge', help: 'Client connections' },
  routes: { type: 'gauge', help: 'Sandboxes in the route table' },
  watch_staleness_seconds: { type: 'gauge', help: 'How long the source of routes has been out of touch; 0 while it is followed' },
  route_lookups_total: { type: 'counter', label: 'outcome', help: 'Batched look-ups of unknown or unready sandboxes, by answered or failed' },
  intents_published_total: { type: 'counter', help: 'Intents pushed to the queue, wakes included' },
  intents_throttled_total: { type: 'counter', help: 'Requests that came too soon after another to get an intent at once' },
  intents_dropped_total: { type: 'counter', help: 'Intents whose push failed; their sandboxes stay due' },
  queue_connected: { type: 'gauge', help: '1 while Redis is connected; absent while intents are off' },
  wakes_total: { type: 'counter', help: 'Wake intents pushed to the queue' },
  wake_holds_total: { type: 'counter', label: 'outcome', help: 'Requests that met a sleeping sandbox, by over, page, timeout, full or left' },
  held_requests: { type: 'gauge', help: 'Requests that wait for a wake' },
  ready: { type: 'gauge', help: '1 while /readyz answers 200' },
  workers: { type: 'gauge', help: 'Processes that serve clients' },
  worker_restarts_total: { type: 'counter', help: 'Workers that ended and were replaced' },
  resident_memory_bytes: { type: 'gauge', help: 'Memory of all processes' },
  cpu_seconds_total: { type: 'counter', help: 'CPU time of all processes' },
} satisfies Record<string, Metric>;

export type MetricName = keyof typeof METRICS;

/** Upper bounds of the duration histogram, in seconds. */
export const DURATION_BUCKETS = [0.001, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10, 60];
