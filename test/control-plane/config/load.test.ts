import { writeFileSync } from 'node:fs';
import { homedir } from 'node:os';
import { join } from 'node:path';
import fc from 'fast-check';
import { stringify } from 'smol-toml';
import t from 'tap';
import { configPath, loadConfig, parseConfig } from '../../../control-plane/config/load.ts';
import { ConfigError } from '../../../control-plane/config/problem.ts';
import { configKeys } from '../../../control-plane/config/shape.ts';
import { tempFolder } from '../../support/scope.ts';

const DOCKER = '[runtime]\ntype = "docker"\n';
const KUBERNETES = '[runtime]\ntype = "kubernetes"\n';
const PROCESS = '[runtime]\ntype = "process"\n';
const gateway = (address: string, mode: string) =>
  `${DOCKER}[ingress]\nmode = "gateway"\ngateway.address = "${address}"\ngateway.route.mode = "${mode}"\n`;
const signing = (active: string, keys: string) =>
  `${gateway('gw.test', 'uri')}secure_access = { active_key = "${active}", keys = [${keys}] }`;

function refusal(toml: string, env = {}): string {
  try {
    parseConfig(toml, env, 'a.toml');
    return 'accepted';
  } catch (error) {
    if (error instanceof ConfigError) return error.message;
    throw error;
  }
}

t.test('a file with only a runtime gets every default', async (t) => {
  const { config, warnings } = parseConfig(DOCKER);
  t.same(warnings, []);
  t.hasStrict(config, {
    server: { host: '0.0.0.0', port: 8080, api_key: '', proxy_requires_api_key: true },
    store: { path: join(homedir(), '.opensandbox/opensandbox.db') },
    process: { root: join(homedir(), '.opensandbox/sandboxes') },
    renew_intent: { enabled: false, redis: { queue_key: 'opensandbox:renew:intent' } },
  });
});

t.test('some defaults follow other keys', async (t) => {
  const local = parseConfig(
    `${PROCESS}[server]\napi_key = "k"\nlog_level = "DEBUG"\n[store]\npath = "/d/s.db"`,
  );
  t.hasStrict(local.config, {
    server: { host: '127.0.0.1' },
    log: { level: 'DEBUG' },
    process: { root: '/d/sandboxes' },
  });

  const idlePause = `${DOCKER}[automation.idle_pause]\nenabled = true\nredis.dsn = "redis://r"\n`;
  t.hasStrict(parseConfig(idlePause).config.renew_intent, {
    enabled: true,
    redis: { enabled: true, dsn: 'redis://r' },
  });
  t.equal(
    parseConfig(`${idlePause}[renew_intent]\nenabled = false`).config.renew_intent.enabled,
    false,
  );
});

t.test('blank optional keys are unset, and the provider is read in any case', async (t) => {
  const { config } = parseConfig(
    `${KUBERNETES}[docker]\nseccomp_profile = ""\n[kubernetes]\nworkload_provider = "Agent-Sandbox"`,
  );
  t.equal(config.docker.seccomp_profile, undefined);
  t.equal(config.kubernetes.workload_provider, 'agent-sandbox');
});

t.test('a blank key still takes the default that follows another', async (t) => {
  const { config } = parseConfig(`
    runtime.type = "docker"
    server.log_level = ""
    store.path = "/d/s.db"
    process.root = ""
    renew_intent.redis.dsn = ""
    automation.idle_pause = { enabled = "true", redis.dsn = "redis://r" }`);
  t.hasStrict(config, {
    log: { level: 'INFO' },
    process: { root: '/d/sandboxes' },
    renew_intent: { enabled: true, redis: { dsn: 'redis://r' } },
  });
});

t.test("Docker's own network modes are read in any case, and a name keeps its own", async (t) => {
  const modeOf = (mode: string) =>
    parseConfig(`${DOCKER}[docker]\nnetwork_mode = "${mode}"`).config.docker.network_mode;
  t.same(['HOST', 'Bridge', 'MyNet'].map(modeOf), ['host', 'bridge', 'MyNet']);
});

t.test('numbers and flags may be in quotes', async (t) => {
  const { server } = parseConfig(
    `${DOCKER}[server]\nport = "80"\nconsole_enabled = "False"`,
  ).config;
  t.hasStrict(server, { port: 80, console_enabled: false });
});

t.test('the environment beats the file', async (t) => {
  const file = `${gateway('gw.test', 'uri')}[server]\napi_key = "file"`;
  t.equal(parseConfig(file, { OPENSANDBOX_SERVER_API_KEY: '' }).config.server.api_key, '');
  const { config } = parseConfig(file, {
    OPENSANDBOX_SECURE_ACCESS_KEYS: 'a=c2VjcmV0, b=/w==',
    OPENSANDBOX_SECURE_ACCESS_ACTIVE_KEY: 'b',
    PENDING_FAILURE_TTL: '5',
  });
  t.same(config.ingress.secure_access?.keys[1], { key_id: 'b', key: '/w==' });
  t.equal(config.limits.pending_failure_ttl_seconds, 5);
  t.match(refusal(file, { PENDING_FAILURE_TTL: 'soon' }), /^PENDING_FAILURE_TTL: .* whole number/);
  t.equal(configPath(undefined, { SANDBOX_CONFIG_PATH: '~/x.toml' }), join(homedir(), 'x.toml'));
  t.equal(configPath('y.toml', { SANDBOX_CONFIG_PATH: 'x.toml' }), 'y.toml');
});

t.test('a refusal names the file, the line, the key and the mend', async (t) => {
  const refused: [string, RegExp][] = [
    ['', /^a.toml: runtime.type is missing. Set it to one of "process", "docker"/],
    [
      `${DOCKER}[server]\n\nport = "http"`,
      /^a.toml, line 5: server.port must be a whole number from 0 to 65535/,
    ],
    [
      `${DOCKER}[renew_intent]\nredis.enabled = 1`,
      /line 4: renew_intent.redis.enabled must be true or false/,
    ],
    [`server = 1979-05-27\n${DOCKER}`, /line 1: server must be a table/],
    [`${DOCKER}[limits]\nwake_timeout_seconds = inf`, /wake_timeout_seconds must be a number/],
    [`${DOCKER}[server]\nport = `, /line 4, column \d+: not valid TOML/],
    [`${DOCKER}[store]\npath = "C:\\data"`, /line 4.* single quotes/],
    ['[runtime]\ntype = “docker”', /line 2.* curly quotes/],
    ['[runtime]\ntyp = "docker"', /type is missing[^]*The nearest is runtime.type/],
    [PROCESS, /server.api_key must be set/],
    [
      `${PROCESS}[server]\napi_key = "k"\nhost = "0.0.0.0"`,
      /line 5: server.host must be a loopback/,
    ],
    [`${PROCESS}[server]\napi_key = "k"\nhost = "127.0.0.1.example.com"`, /must be a loopback/],
    [`${DOCKER}[server]\napi_key = "clé"`, /api_key .* ASCII/],
    [`${DOCKER}[server]\nmax_sandbox_timeout_seconds = 59`, /must be at least 60/],
    [`${DOCKER}[kubernetes]`, /line 3: kubernetes needs runtime.type = "kubernetes"/],
    [`${KUBERNETES}[agent_sandbox]`, /agent_sandbox needs kubernetes.workload_provider/],
    [`${DOCKER}[docker]\nport_range_max = 100`, /port_range_min must not be above/],
    [`${DOCKER}[storage]\nallowed_host_paths = [""]`, /absolute paths/],
    [`${DOCKER}[secure_runtime]\ntype = "gvisor"`, /needs docker_runtime or/],
    [`${DOCKER}[secure_runtime]\ndocker_runtime = "runsc"`, /secure_runtime.type must be set/],
    [
      `${DOCKER}[secure_runtime]\ntype = "firecracker"\nk8s_runtime_class = "fc"`,
      /needs the kubernetes runtime/,
    ],
    [`${DOCKER}[renew_intent.redis]\nenabled = true`, /redis.dsn is missing/],
    [`${DOCKER}[ingress]\nmode = "gateway"`, /gateway.address is missing/],
    [`${DOCKER}[ingress]\ngateway.address = "gw.test"`, /needs ingress.mode = "gateway"/],
    [gateway('https://gw.test', 'uri'), /no scheme/],
    [gateway('gw.test', 'wildcard'), /must look like "\*.example.com"/],
    [gateway('*.gw.test', 'header'), /may hold "\*" only/],
    [gateway('gw.test/path', 'header'), /must be a host/],
    [signing('b', '{ key_id = "a", key = "/w" }'), /active_key must be the key_id/],
    [
      signing('a', '{ key_id = "a", key = "/w" }, { key_id = "a", key = "/w" }'),
      /key_id of their own/,
    ],
    [`${DOCKER}[tenants]\nprovider = "file"`, /line 3: tenants is not supported/],
    [`${DOCKER}[store]\ntype = "postgresql"`, /line 4: store.type "postgresql" is not supported/],
    [
      `${KUBERNETES}[kubernetes]\nfastpath_endpoint = "x"`,
      /fastpath_endpoint belongs to fast-sandbox/,
    ],
  ];
  for (const [toml, message] of refused) t.match(refusal(toml), message);
});

t.test('what is in order passes without a warning', async (t) => {
  for (const toml of [
    gateway('*.localhost:8080', 'wildcard'),
    gateway('[::1]:80', 'header'),
    signing('a', '{ key_id = "a", key = "/w" }'),
    `${DOCKER}[ingress.gateway]\ntoken = "t"`,
    `${DOCKER}[otel]\nenabled = false`,
    `${PROCESS}[server]\napi_key = "k"\nhost = "::1"\nport = 0`,
  ]) {
    t.same(parseConfig(toml).warnings, []);
  }
});

t.test('an unknown key is a warning that names the nearest one', async (t) => {
  t.match(parseConfig(`${DOCKER}api_key = "k"\n[server]\nprot = 1\n[dokcer]`).warnings.toSorted(), [
    /line 3: runtime.api_key .* nearest is server.api_key/,
    /line 5: server.prot .* nearest is server.port/,
    /line 6: dokcer .* nearest is docker/,
  ]);
});

t.test('no refusal repeats a secret', async (t) => {
  for (const toml of [
    `${DOCKER}[server]\napi_key = hunter2`,
    `${DOCKER}[server]\napi_key = "hunter2"\napi_key = "hunter2"`,
    `${DOCKER}[server]\napi_key = ["hunter2"]`,
    `${DOCKER}[renew_intent.redis]\nenabled = true\ndsn = "http://:hunter2@r"`,
    signing('a', '{ key_id = "a", key = "hunter2!" }'),
  ]) {
    t.match(refusal(toml), /^a.toml, line/);
    t.notMatch(refusal(toml), /hunter2/);
  }
});

t.test('a file saved on Windows loads as a clean one does', async (t) => {
  const clean = `# café\n${DOCKER}[docker]\nsandbox_env = { GREETING = """a\nb""" }\n`;
  const windows = `\uFEFF${clean.replaceAll('\n', '\r\n')}`;
  const path = join(tempFolder(t), 'a.toml');
  for (const bytes of [
    Buffer.from(windows),
    Buffer.from(windows, 'utf16le'),
    Buffer.from(windows, 'utf16le').swap16(),
  ]) {
    writeFileSync(path, bytes);
    t.same(await loadConfig(path, {}), parseConfig(clean));
  }
  await t.rejects(loadConfig(`${path}.absent`), /does not exist.*init-config/);
  await t.rejects(loadConfig(tempFolder(t)), /cannot be read \(EISDIR\)/);
});

t.test('any value under any key is accepted, or refused with its place', async (t) => {
  const names = configKeys().flatMap(([key]) => [key, key.split('.')[0]!]);
  const scalar = fc.oneof(
    fc.string(),
    fc.integer(),
    fc.double(),
    fc.boolean(),
    fc.date({ noInvalidDate: true, min: new Date(0), max: new Date(4e12) }),
  );
  const value = fc.oneof(scalar, fc.array(scalar), fc.dictionary(fc.string(), scalar));
  const property = fc.property(fc.constantFrom(...names), value, (key, value) => {
    const file = key
      .split('.')
      .reduceRight<object>((inner, name) => ({ [name]: inner }), value as object);
    return /^(accepted|a\.toml(, line \d+)?[:,] )/.test(
      refusal(stringify({ runtime: { type: 'docker' }, ...file })),
    );
  });
  t.doesNotThrow(() => fc.assert(property, { seed: 7, numRuns: 1000 }));
});
