import { spawnSync } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { parse, stringify } from 'yaml';
import { requireProgram } from '../support/components.ts';
import { API_KEY, renewalToml, startServer } from '../support/control-plane.ts';
import { startGateway } from '../support/gateway.ts';
import { freePort } from '../support/ports.ts';
import { ROOT } from '../support/programs.ts';
import { startRedis } from '../support/redis.ts';
import { tempFolder } from '../support/scope.ts';
import { deployFile } from './manifests.ts';

const promtool = requireProgram('promtool');
requireProgram('redis-server');

interface Rule {
  alert: string;
  expr: string;
  annotations: { summary: string };
}

const RULES: Rule[] = parse(deployFile('monitoring/alerts.yaml')).groups.flatMap(
  (group: { rules: Rule[] }) => group.rules,
);
const TARGETS: { expr: string; legendFormat: string }[] = JSON.parse(
  deployFile('monitoring/dashboard.json').replaceAll('$__rate_interval', '1m'),
).panels.flatMap((panel: { targets?: unknown[] }) => panel.targets ?? []);

const SELECTOR = /\b(opensandbox_\w+)(?:\{([^}]*)\})?/g;

/** The metrics that a query or a scrape names, each with its `label=value` pairs. */
function selectorsOf(text: string) {
  return [...text.matchAll(SELECTOR)].map(([, name, inside = '']) => ({
    name,
    labels: [...inside.matchAll(/(\w+)[=!~]+"([^"]*)"/g)].flatMap(([, label, values]) =>
      values.split('|').map((value) => `${label}=${value}`),
    ),
  }));
}

function runPromtool(args: string[], content: object): string {
  const file = join(tempFolder(t), 'input.yaml');
  writeFileSync(file, stringify(content));
  const { status, stdout, stderr } = spawnSync(promtool, [...args, file], { encoding: 'utf8' });
  return status === 0 ? 'passed' : stdout + stderr;
}

t.test('each metric, label and value in use is one that is really exported', async (t) => {
  const redis = await startRedis(t);
  const server = await startServer(t, { toml: renewalToml(redis.dsn) });
  const gateway = await startGateway(t, [
    ...['--provider-type=server', `--server-url=${server.url}`, `--server-token=${API_KEY}`],
    ...['--renew-intent-enabled', `--renew-intent-redis-dsn=${redis.dsn}`, '--mode=uri'],
  ]);
  // Some series begin with their first event: a refusal, and a 5xx from each side.
  const { id } = await server.create();
  await fetch(`${gateway.url}/nobody/80/`);
  await fetch(`${gateway.url}/${id}/${await freePort()}/`);
  await server.call('GET', '/v1/pools');

  const scraped = [
    await (await fetch(`http://127.0.0.1:${gateway.adminPort}/metrics`)).text(),
    (await server.call('GET', '/metrics')).body,
  ];
  const exported = selectorsOf(scraped.join('\n').replace(/^#.*/gm, ''));
  const labelsOf = (metric: string) =>
    exported.filter(({ name }) => name === metric).flatMap(({ labels }) => labels);

  const uses = [
    ...RULES.map(({ expr, annotations }) => [expr, annotations.summary]),
    ...TARGETS.map(({ expr, legendFormat }) => [expr, legendFormat]),
  ];
  for (const [expr, caption] of uses) {
    const selectors = selectorsOf(expr);
    const available = selectors.flatMap(({ name }) => labelsOf(name));
    const known = ['instance', ...available.map((pair) => pair.split('=')[0])];
    const grouped = [...`${expr} ${caption}`.matchAll(/by \((\w+)\)|\{\{(?: \$labels\.)?(\w+)/g)];
    const missing = [
      ...selectors.filter(({ name }) => !exported.some((series) => series.name === name)),
      ...selectors.flatMap(({ name, labels }) => labels.filter((l) => !labelsOf(name).includes(l))),
      ...grouped.map(([, by, shown]) => by ?? shown).filter((label) => !known.includes(label)),
    ];
    t.ok(selectors.length > 0);
    t.strictSame(missing, [], expr.split('\n')[0]);
  }
});

t.test("Prometheus accepts the dashboard's queries", async (t) => {
  const rules = TARGETS.map(({ expr }, index) => ({ record: `query_${index}`, expr }));
  t.equal(runPromtool(['check', 'rules'], { groups: [{ name: 'dashboard', rules }] }), 'passed');
});

/** In promtool's notation: a first value, and what is added each minute. */
const HEALTHY: Record<string, string> = {
  ingress_ready: '1+0',
  ingress_watch_staleness_seconds: '0+0',
  ingress_queue_connected: '1+0',
  ingress_intents_dropped_total: '7+0',
  'ingress_requests_total{status_class="2xx"}': '0+600',
  'ingress_requests_total{status_class="5xx"}': '0+6',
  ingress_worker_restarts_total: '3+0',
  'ingress_wake_holds_total{outcome="over"}': '0+5',
  'server_sandboxes{state="Running"}': '0+0',
  server_queue_up: '1+0',
  server_queue_depth: '20+0',
  'server_gate_outcomes_total{outcome="cooldown"}': '0+50',
  'server_expired_in_use_total{opted_in="false"}': '0+1',
  'server_requests_total{kind="api", status="2xx"}': '0+60',
  'server_requests_total{kind="proxy", status="5xx"}': '0+60',
};

const FAULTS: Record<string, [series: string, values: string | undefined]> = {
  NoGatewayReady: ['ingress_ready', '0+0'],
  GatewayRoutesStale: ['ingress_watch_staleness_seconds', '0+60'],
  GatewayCannotReportActivity: ['ingress_queue_connected', '0+0'],
  GatewayErrorRateHigh: ['ingress_requests_total{status_class="5xx"}', '0+300'],
  GatewayWorkersRestarting: ['ingress_worker_restarts_total', '0+1'],
  WakesTimingOut: ['ingress_wake_holds_total{outcome="timeout"}', '0+1'],
  NoServerRunning: ['server_sandboxes{state="Running"}', undefined],
  ServerCannotReadIntents: ['server_queue_up', '0+0'],
  IntentsPilingUp: ['server_queue_depth', '0+1000'],
  RenewalsFailing: ['server_gate_outcomes_total{outcome="error"}', '0+1'],
  SandboxExpiredInUse: ['server_expired_in_use_total{opted_in="true"}', '0+1'],
  ApiErrorRateHigh: ['server_requests_total{kind="api", status="5xx"}', '0+10'],
};

t.test('each alert fires for its fault alone, and none while all is well', async (t) => {
  const scenario = (series: Record<string, string | undefined>, firing: string[]) => ({
    interval: '1m',
    input_series: Object.entries(series)
      .filter(([, values]) => values !== undefined)
      .map(([name, values]) => ({ series: `opensandbox_${name}`, values: `${values}x20` })),
    promql_expr_test: [
      {
        expr: 'count by (alertname) (ALERTS{alertstate="firing"})',
        eval_time: '20m',
        exp_samples: firing.map((alert) => ({ labels: `{alertname="${alert}"}`, value: 1 })),
      },
    ],
  });
  const faults = RULES.map(({ alert }) => {
    const [series, values] = FAULTS[alert];
    return scenario({ ...HEALTHY, [series]: values }, [alert]);
  });
  const files = [join(ROOT, 'deploy/monitoring/alerts.yaml')];
  const tests = [scenario(HEALTHY, []), ...faults];
  t.equal(runPromtool(['test', 'rules'], { rule_files: files, tests }), 'passed');
});
