import { mkdirSync, writeFileSync } from 'node:fs';
import { availableParallelism } from 'node:os';
import { join } from 'node:path';
import fc from 'fast-check';
import t from 'tap';
import { parseFlags, UsageExit } from '../../gateway/flags/parse.ts';
import { FLAG_NAMES, FLAGS } from '../../gateway/flags/table.ts';
import { duration } from '../../gateway/flags/values.ts';
import { REFUSALS } from '../../gateway/phases/refusals.ts';
import { METRICS } from '../../gateway/telemetry/metric-names.ts';
import { usableCpus } from '../../gateway/workers/usable-cpus.ts';
import { rowsUnder } from '../support/manual.ts';
import { tempFolder } from '../support/scope.ts';
import { holds } from './harness.ts';

const parse = (line: string, env = {}) => parseFlags(line.split(' ').filter(Boolean), env);

function exitOf(line: string, env = {}): UsageExit | undefined {
  try {
    parse(line, env);
  } catch (error) {
    if (error instanceof UsageExit) return error;
    throw error;
  }
}

t.test('the defaults are those of OpenSandbox, with a capped queue', async (t) => {
  t.has(parse(''), {
    provider: { type: 'batchsandbox' },
    queue: undefined,
    adminPort: undefined,
    serving: {
      mode: 'header',
      minIntervalMs: 60_000,
      maxSandboxRequests: 4096,
      drainTimeoutMs: 30_000,
      wake: { timeoutMs: 30_000, maxHeld: 1024 },
      listener: { port: 28_888, host: undefined, limits: { headTimeoutMs: 30_000 } },
    },
    warnings: [],
  });
  t.same(parse('--renew-intent-enabled').queue, {
    dsn: 'redis://127.0.0.1:6379/0',
    key: 'opensandbox:renew:intent',
    maxLength: 100_000,
  });
});

t.test("flags are spelt in any of Go's ways, and the last repeat wins", async (t) => {
  for (const line of ['-mode uri', '--mode uri', '-mode=uri', '--mode=header --mode=uri']) {
    t.equal(parse(line).serving.mode, 'uri', line);
  }
  for (const on of ['', '=true', '=1', '=t', '=TRUE'])
    t.ok(parse(`-access-log${on}`).serving.accessLog);
  for (const off of ['=false', '=0', '=F']) t.notOk(parse(`-access-log${off}`).serving.accessLog);
  t.equal(parse('-renew-intent-min-interval -1').serving.minIntervalMs, 0);
  t.equal(parse('-renew-intent-enabled -renew-intent-queue-key --port').queue?.key, '--port');
});

t.test('flags end at -- or the first other argument, with a warning', async (t) => {
  for (const line of ['-port 1 -- -port 2', '-port 1 -access-log false -port 2']) {
    t.match(parse(line), { serving: { listener: { port: 1 } }, warnings: [/were ignored/] }, line);
  }
});

t.test("Helm's arguments are accepted, and those with no effect are named", async (t) => {
  const options = parse(
    '--namespace=opensandbox --port=28888 --provider-type=agent-sandbox --mode=wildcard ' +
      '--log-level=info --secure-access-keys= --fastpath-endpoint= --wake-retry-factor=1.3 ' +
      '--network-readiness-shadow-window=1m',
  );
  t.has(options, { provider: { type: 'agent-sandbox' }, serving: { mode: 'header' } });
  t.match(options.warnings, [/--namespace/, /--wake-retry-factor/, /-shadow-window/]);
});

t.test("release 1.2's flags stand in for ours, which win", async (t) => {
  const theirs =
    '--activity-enabled --activity-redis-dsn=redis://a --activity-min-interval=1.5s ' +
    '--wake-park-budget=1m30s --wake-park-max=7';
  t.has(parse(theirs), {
    queue: { dsn: 'redis://a' },
    serving: { minIntervalMs: 1500, wake: { timeoutMs: 90_000, maxHeld: 7 } },
  });
  const ours = '--renew-intent-redis-dsn=redis://b --renew-intent-min-interval=9 --wake-timeout=2s';
  t.has(parse(`${ours} ${theirs}`), {
    queue: { dsn: 'redis://b' },
    serving: { minIntervalMs: 9000, wake: { timeoutMs: 2000 } },
  });
  t.ok(parse('--wake-enabled').queue);
});

t.test('the environment sets what the command line does not', async (t) => {
  const env = {
    OPENSANDBOX_INGRESS_MODE: 'uri',
    OPENSANDBOX_INGRESS_WORKERS: '3',
    OPENSANDBOX_INGRESS_SERVER_TOKEN: 'key\n',
    OPENSANDBOX_INGRESS_ACCESS_LOG: '',
    OPENSANDBOX_INGRESS_PORT: 'tcp://10.96.0.7:80',
    OPENSANDBOX_LOG_OUTPUT: 'stderr, /var/log/ingress.log',
  };
  t.has(parse('--workers=2 --provider-type=server --server-url=http://cp:8080', env), {
    workers: 2,
    provider: { token: 'key' },
    logging: { outputs: ['stderr', '/var/log/ingress.log'] },
    serving: { mode: 'uri', accessLog: false, listener: { port: 28_888 } },
  });
  t.match(exitOf('', { OPENSANDBOX_INGRESS_PORT: 'x' }), {
    message: /^--port \(from OPENSANDBOX_INGRESS_PORT\)/,
  });
});

t.test('a wrong flag or value exits 2, names the flag, and quotes no secret', async (t) => {
  for (const line of [
    '--sever-token=s3cret',
    '--port',
    '--port=65536',
    '--port=80x',
    '--mode=path',
    '--workers=0',
    '--access-log=yes',
    '--provider-type=fast-sandbox',
    '--provider-type=file',
    '--provider-type=server',
    '--provider-file=/no/such/file',
    '--kubeconfig=/',
    '--server-url=http://cp',
    '--server-url=http://user:s3cret@cp --provider-type=server',
    '--secure-access-keys=a=s3cret',
    '--secure-access-enabled',
    '--renew-intent-redis-dsn=http://:s3cret@redis',
    '--trusted-proxies=10.0.0.0/33',
    '--wake-timeout=30',
    '--idle-timeout=1000h',
    '--wake-retry-jitter=some',
    '--fastpath-endpoint=fastlet:9000',
    `--tls-key=${process.execPath}`,
    '--admin-port=80 --port=80',
  ]) {
    const exit = exitOf(line);
    t.match(exit, { exitCode: 2, message: line.split('=')[0] }, line);
    t.notMatch(exit?.message, 's3cret');
  }
});

t.test('help lists every flag and exits 0', async (t) => {
  for (const line of ['-h', '-help', '--port=1 --help']) {
    const exit = exitOf(line)!;
    t.equal(exit.exitCode, 0);
    t.same(
      FLAG_NAMES.filter((name) => !exit.message.includes(`--${name} `)),
      [],
    );
  }
});

t.test('any arguments give options or a usage exit', async (t) => {
  const flag = fc.constantFrom(...FLAG_NAMES, '__proto__', '', '-', '=').map((name) => `-${name}`);
  const value = fc.oneof(fc.string({ unit: 'binary' }), fc.constantFrom('0', '1', '-1', '5s', 't'));
  const argument = fc.oneof(
    flag,
    value,
    fc.tuple(flag, value).map((pair) => `-${pair.join('=')}`),
  );
  const property = fc.property(fc.array(argument, { maxLength: 4 }), (argv) => {
    try {
      return parseFlags(argv, {}).workers >= 1;
    } catch (error) {
      return error instanceof UsageExit && error.message !== '';
    }
  });
  t.doesNotThrow(holds(property, 500));
});

t.test('a duration is the sum of its parts, and nothing else is one', async (t) => {
  const { read } = duration(0);
  const property = fc.property(
    fc.nat(99),
    fc.nat(999),
    fc.nat(9999),
    (h, m, ms) => read(`${h}h${m}.5m${ms}ms`) === h * 3_600_000 + m * 60_000 + 30_000 + ms,
  );
  t.doesNotThrow(holds(property));
  for (const text of ['', '+', 's', '.s', '1', '1s2', '-1s', '1 s', '1d'])
    t.throws(() => read(text), text);
});

t.test("auto workers respect a container's CPU quota", async (t) => {
  const cgroup = tempFolder(t);
  t.equal(usableCpus(cgroup), availableParallelism());
  mkdirSync(join(cgroup, 'cpu'));
  writeFileSync(join(cgroup, 'cpu/cpu.cfs_quota_us'), '50000\n');
  writeFileSync(join(cgroup, 'cpu/cpu.cfs_period_us'), '100000\n');
  t.equal(usableCpus(cgroup), 1);
  writeFileSync(join(cgroup, 'cpu.max'), 'max 100000\n');
  t.equal(usableCpus(cgroup), availableParallelism());
  writeFileSync(join(cgroup, 'cpu.max'), '100000 100000\n');
  t.equal(usableCpus(cgroup), 1);
});

t.test("the manual's tables are those of the code", async (t) => {
  const rows = (heading: string) =>
    rowsUnder(heading, 'gateway.md').map((row) => row.map((cell) => cell.replaceAll('`', '')));
  t.same(
    rows('Flags'),
    Object.entries(FLAGS).map(([name, { fallback, help }]) => [`--${name}`, fallback, help]),
  );
  t.same(
    rows('Errors'),
    Object.entries(REFUSALS).map(([reason, { status, text }]) => [reason, `${status}`, text]),
  );
  t.same(
    rows('Metrics').map(([name, type, , help]) => [name, type, help]),
    Object.entries(METRICS).map(([name, { type, help }]) => [name, type, help]),
  );
});
