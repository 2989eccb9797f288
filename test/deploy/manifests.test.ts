import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { parse } from 'yaml';
import { parseConfig } from '../../control-plane/config/load.ts';
import { parseFlags } from '../../gateway/flags/parse.ts';
import { parseRedisDsn } from '../../shared/redis.ts';
import { ROOT } from '../support/programs.ts';
import { deployFile, KUSTOMIZATION, manifest, MANIFESTS } from './manifests.ts';

const GUIDE = readFileSync(join(ROOT, 'docs/deployment.md'), 'utf8');
const SIGNING_KEY = 'c2VjcmV0';

const podOf = (name: string) => manifest('Deployment', name).spec.template;
const containerOf = (name: string) => podOf(name).spec.containers[0];

/** As the kubelet gives it, if the Secret was made as the guide says. */
function environmentOf(name: string): Record<string, string> {
  const env: Record<string, string> = {};
  for (const { name: variable, value, valueFrom } of containerOf(name).env) {
    const key = valueFrom?.secretKeyRef.key;
    if (key && !GUIDE.includes(`--from-literal=${key}=`)) throw new Error(`no ${key} in the guide`);
    const secret = key === 'secure-access-keys' ? `a=${SIGNING_KEY}` : key;
    env[variable] =
      secret ?? value.replace(/\$\((\w+)\)/g, (_: string, other: string) => env[other]);
  }
  return env;
}

function readPair(
  args: string[],
  gatewayEnv: Record<string, string>,
  toml: string,
  serverEnv = {},
) {
  const { config, warnings } = parseConfig(deployFile(toml), serverEnv);
  const options = parseFlags(args, gatewayEnv);
  t.strictSame([...warnings, ...options.warnings], [], `${toml} and its flags give no warning`);
  t.test(`the gateway and the server of ${toml} agree`, async (t) => {
    t.equal(options.serving.mode, config.ingress.gateway.route.mode);
    t.equal(options.queue?.dsn, config.renew_intent.redis.dsn);
    t.equal(options.queue?.key, config.renew_intent.redis.queue_key);
    t.ok(config.renew_intent.enabled && config.renew_intent.redis.enabled);
    t.ok(options.serving.signingKeys.has(config.ingress.secure_access!.active_key));
    t.not(config.server.api_key, '');
  });
  return { config, options };
}

const cluster = readPair(
  containerOf('gateway').args,
  environmentOf('gateway'),
  'kubernetes/config.toml',
  environmentOf('server'),
);

t.test('both follow one provider, in the namespace of the Role', async (t) => {
  const { kubernetes } = cluster.config;
  t.equal(cluster.options.provider.type, kubernetes.workload_provider);
  t.equal(manifest('Role', 'opensandbox-edge-server').metadata.namespace, kubernetes.namespace);
});

t.test('Services and probes lead to ports that are listened on', async (t) => {
  const listening = {
    gateway: { http: cluster.options.serving.listener.port, admin: cluster.options.adminPort },
    server: { http: cluster.config.server.port },
    redis: { redis: 6379 },
  };
  for (const [name, ports] of Object.entries(listening)) {
    const { ports: declared, livenessProbe, readinessProbe } = containerOf(name);
    const pairs = declared.map((port: Record<string, unknown>) => [port.name, port.containerPort]);
    t.strictSame(Object.fromEntries(pairs), ports);
    const service = manifest('Service', name).spec;
    t.hasStrict(podOf(name).metadata.labels, service.selector);
    t.hasProp(ports, service.ports[0].targetPort);
    for (const probe of [livenessProbe, readinessProbe]) {
      t.hasProp(ports, (probe.httpGet ?? probe.tcpSocket).port);
    }
  }
  t.match(parseRedisDsn(cluster.options.queue!.dsn), { nodes: [{ host: 'redis', port: 6379 }] });
});

t.test('a stopping pod is given the time that its drain takes', async (t) => {
  const drains = {
    gateway: cluster.options.serving.drainTimeoutMs / 1000,
    server: cluster.config.server.timeout_graceful_shutdown,
  };
  for (const [name, drain] of Object.entries(drains)) {
    const pause = Number(containerOf(name).lifecycle.preStop.exec.command[1]);
    t.ok(podOf(name).spec.terminationGracePeriodSeconds > pause + drain, name);
    const budget = manifest('PodDisruptionBudget', name).spec;
    t.hasStrict(podOf(name).metadata.labels, budget.selector.matchLabels);
    t.ok(budget.maxUnavailable < manifest('Deployment', name).spec.replicas);
  }
});

t.test('only the gateway and the server may reach Redis', async (t) => {
  const { podSelector, ingress } = manifest('NetworkPolicy', 'redis').spec;
  t.hasStrict(podOf('redis').metadata.labels, podSelector.matchLabels);
  const key = 'app.kubernetes.io/name';
  const values = ['gateway', 'server'].map((name) => podOf(name).metadata.labels[key]);
  t.strictSame(
    ingress.flatMap((rule: { from: unknown }) => rule.from),
    [{ podSelector: { matchExpressions: [{ key, operator: 'In', values }] } }],
  );
  const namespaces = MANIFESTS.filter(({ kind }) => kind === 'Deployment');
  t.notOk(
    namespaces.some((each) => each.metadata.namespace === cluster.config.kubernetes.namespace),
  );
});

const variables = (_: string, name: string) => (name === 'SIGNING_KEY' ? SIGNING_KEY : name);
const { services } = parse(deployFile('compose.yaml').replace(/\$\{(\w+)[^}]*\}/g, variables));
readPair(
  services.gateway.command,
  services.gateway.environment,
  'compose.toml',
  services.server.environment,
);

t.test('the guide sets each variable that compose.yaml requires', async (t) => {
  for (const [, name] of deployFile('compose.yaml').matchAll(/\$\{(\w+):\?/g)) {
    t.match(GUIDE, new RegExp(`^${name}=`, 'm'));
  }
});

t.test("image tags are the package's version", async (t) => {
  const { version } = JSON.parse(readFileSync(join(ROOT, 'package.json'), 'utf8'));
  for (const { newTag } of KUSTOMIZATION.images) t.equal(newTag, version);
  for (const { image } of [services.gateway, services.server])
    t.equal(image.split(':')[1], version);
});
