import fc from 'fast-check';
import t from 'tap';
import { parseCreateRequest } from '../../../control-plane/api/create/request.ts';
import { parseConfig } from '../../../control-plane/config/load.ts';
import { ApiError } from '../../../control-plane/errors.ts';

const { config } = parseConfig(`
  runtime.type = "docker"
  server.max_sandbox_timeout_seconds = 86400
  egress.image = "egress"
  storage.allowed_host_paths = ["/data/"]
  renew_intent.enabled = true`);
const { config: bare } = parseConfig('runtime.type = "docker"');

const BASE = { image: { uri: 'app' }, entrypoint: ['run'], resourceLimits: {} };
const parse = (fields: object, on = config) => parseCreateRequest({ ...BASE, ...fields }, on);
const volume = (fields: object) => ({ volumes: [{ name: 'v', mountPath: '/v', ...fields }] });
const rule = (fields: object) => ({ networkPolicy: { egress: [fields] } });
const extend = (seconds: string) => ({ extensions: { 'access.renew.extend.seconds': seconds } });

function refusal(fields: object, on = config): string {
  try {
    parse(fields, on);
    return 'accepted';
  } catch (error) {
    if (error instanceof ApiError && error.status === 400) return `${error.code} ${error.message}`;
    throw error;
  }
}

t.test('null and absent mean the same, and unknown top-level fields are ignored', async (t) => {
  const nulls = {
    timeout: null,
    env: null,
    metadata: null,
    volumes: null,
    lifecycle: null,
    snapshotId: null,
  };
  t.strictSame(parse({ ...nulls, color: 'red' }), parse({}));
  t.equal(parse({}).timeoutMs, null);
  t.strictSame(parse({ env: { A: '1', B: null } }).env, { A: '1' });
});

t.test('snake_case names work at every depth, but never rename the keys of a map', async (t) => {
  const request = parseCreateRequest(
    {
      snapshot_id: 's',
      resource_limits: { some_key: '1' },
      network_policy: { default_action: 'DENY' },
      volumes: [
        { name: 'v', mount_path: '/v', pvc: { claim_name: 'c', create_if_not_exists: false } },
      ],
      lifecycle: { active_ttl_seconds: 10, renewal_policy: { extend_seconds: 300 } },
    },
    config,
  );
  t.hasStrict(request, {
    snapshotId: 's',
    entrypoint: ['tail', '-f', '/dev/null'],
    resourceLimits: { some_key: '1' },
    networkPolicy: { defaultAction: 'deny', egress: [] },
    volumes: [
      { mountPath: '/v', readOnly: false, pvc: { claimName: 'c', createIfNotExists: false } },
    ],
    idlePolicy: { activeTTLSeconds: 10 },
    extendMs: 300_000,
  });
});

t.test('a pool waives the image, the entrypoint and the limits', async (t) => {
  t.hasStrict(parseCreateRequest({ extensions: { poolRef: 'warm' } }, config), { poolRef: 'warm' });
});

t.test('an empty network policy is none', async (t) => {
  t.equal(parse({ networkPolicy: {} }, bare).networkPolicy, undefined);
});

t.test('every form of an idle policy gives the same one', async (t) => {
  const activeProbe = { port: 80, path: '/busy' };
  const own = { activeTTLSeconds: 60, activeExpirationPolicy: 'Suspend', activeProbe };
  const expected = {
    activeTTLSeconds: 60,
    activeExpirationPolicy: 'Retain',
    retainedExpirationPolicy: 'Delete',
    renewOnActivity: true,
    wakeOnAccess: true,
    activeProbe: { ...activeProbe, timeoutSeconds: 2 },
  };
  const extensions = { lifecycle: JSON.stringify(own) };
  for (const fields of [
    { lifecycle: own },
    { extensions },
    { lifecycle: own, extensions },
    { lifecycle: { idlePolicy: { idleTimeoutSeconds: 60, onIdle: 'pause', activeProbe } } },
  ]) {
    t.strictSame(parse(fields).idlePolicy, expected);
  }
});

t.test('a server that sees no activity refuses what relies on it, by the setting', async (t) => {
  for (const lifecycle of [
    { activeTTLSeconds: 60 },
    { activeTTLSeconds: 60, renewOnActivity: false, wakeOnAccess: true },
    { renewalPolicy: { extendSeconds: 300 } },
  ]) {
    t.match(refusal({ lifecycle }, bare), /renew_intent.enabled = true/);
  }
  const timer = parse({ lifecycle: { activeTTLSeconds: 60, renewOnActivity: false } }, bare);
  t.equal(timer.idlePolicy?.wakeOnAccess, false);
  t.equal(parse(extend('300'), bare).extendMs, 300_000, 'the older opt-in is merely dormant');
});

t.test('a refusal names the field', async (t) => {
  const refused: [object, RegExp][] = [
    [{ image: null }, /Exactly one of image.uri and snapshotId/],
    [{ snapshotId: 's' }, /Exactly one of/],
    [{ image: 'app' }, /image must be a JSON object/],
    [{ image: { uri: 'a b' } }, /image.uri must hold no blanks/],
    [{ image: { uri: 'a', tag: 'b' } }, /image.tag is not a known field/],
    [{ entrypoint: null }, /entrypoint is required/],
    [{ entrypoint: [] }, /entrypoint must be an array of 1 or more/],
    [{ entrypoint: ['a', 1] }, /entrypoint\[1\] must be a string/],
    [{ entrypoint: ['a\0'] }, /entrypoint .* NUL/],
    [{ resourceLimits: null }, /resourceLimits is required/],
    [{ resource_limits: {} }, /resourceLimits is given twice/],
    [{ resourceLimits: { cpu: 1 } }, /resourceLimits.cpu must be a string/],
    [{ resourceLimits: { memory: 'lots' } }, /resourceLimits.memory must be a size/],
    [{ resourceLimits: { cpu: '0m' } }, /resourceLimits.cpu must be an amount/],
    [{ timeout: '600' }, /timeout must be a whole number/],
    [{ timeout: 60.5 }, /timeout must be a whole number/],
    [{ timeout: 59 }, /timeout must be at least 60/],
    [{ timeout: 86_401 }, /timeout .*max_sandbox_timeout_seconds/],
    [{ env: { 'A\nB': 1 } }, /env.A\nB must be a string or null/],
    [{ env: { '': 'a' } }, /env name ""/],
    [{ metadata: { a: null } }, /metadata.a must be a string/],
    [{ metadata: { 'opensandbox.io/id': 'x' } }, /^SANDBOX::INVALID_METADATA_LABEL .*reserved/],
    [{ metadata: { 'a b': 'x' } }, /^SANDBOX::INVALID_METADATA_LABEL metadata key "a b"/],
    [{ metadata: { a: 'x'.repeat(64) } }, /^SANDBOX::INVALID_METADATA_LABEL The value of/],
    [{ platform: { os: 'linux', arch: 'mips' } }, /platform.arch/],
    [{ secureAccess: 'true' }, /secureAccess must be true or false/],
    [{ secureAccess: true }, /secureAccess needs ingress.mode/],
    [{ credentialProxy: { enabled: true } }, /credentialProxy needs a networkPolicy/],
    [rule({ action: 'permit', target: 'a.test' }), /networkPolicy.egress\[0\].action must be/],
    [rule({ action: 'allow' }), /egress\[0\] needs a target/],
    [rule({ action: 'allow', target: 'a.test', ports: [443] }), /egress\[0\].ports needs an IP/],
    [rule({ action: 'allow', ports: [0] }), /egress\[0\].ports\[0\] must be a whole number/],
    [
      { ...rule({ action: 'deny', target: 'a.test' }), extensions: { poolRef: 'p' } },
      /networkPolicy cannot be combined/,
    ],
    [volume({}), /volumes\[0\] needs exactly one/],
    [volume({ name: 'V', host: { path: '/data' } }), /volumes\[0\].name must be up to 63/],
    [volume({ mountPath: 'v', host: { path: '/data' } }), /mountPath must be an absolute path/],
    [volume({ host: { path: '/data/../etc' } }), /^VOLUME::INVALID_HOST_PATH/],
    [volume({ host: { path: '/data//a' } }), /^VOLUME::INVALID_HOST_PATH/],
    [volume({ host: { path: '/database' } }), /^VOLUME::HOST_PATH_NOT_ALLOWED/],
    [volume({ host: { path: '/data\\x' } }), /^VOLUME::HOST_PATH_NOT_ALLOWED/],
    [volume({ host: { path: '/data' }, subPath: 'a/../..' }), /^VOLUME::INVALID_SUB_PATH/],
    [
      {
        volumes: ['/a', '/b'].map((mountPath) => ({
          name: 'v',
          mountPath,
          pvc: { claimName: 'c' },
        })),
      },
      /^VOLUME::DUPLICATE_NAME/,
    ],
    [extend('299'), /extend.seconds"\] must be a whole number from 300 to 86400/],
    [extend('3e2'), /extend.seconds"\] must be/],
    [{ ...extend('300'), lifecycle: { renewalPolicy: { extendSeconds: 301 } } }, /disagree/],
    [{ lifecycle: { activeTTLSeconds: 9 } }, /lifecycle.activeTTLSeconds must be .* from 10/],
    [{ lifecycle: { retainedTTLSeconds: 60 } }, /lifecycle.activeTTLSeconds is required/],
    [{ lifecycle: { activeTtl: 60 } }, /lifecycle.activeTtl is not a known field/],
    [{ lifecycle: { activeTTLSeconds: 60, idlePolicy: {} } }, /idlePolicy cannot be combined/],
    [{ extensions: { lifecycle: '{' } }, /extensions.lifecycle must be a JSON object/],
    [
      { extensions: { lifecycle: '{"wakeOnAccess":1}' } },
      /extensions.lifecycle.wakeOnAccess must be true/,
    ],
  ];
  for (const [fields, message] of refused) t.match(refusal(fields), message);
  t.match(refusal(rule({ action: 'deny', target: 'a.test' }), bare), /egress.image/);
  t.match(refusal(volume({ host: { path: '/data' } }), bare), /HOST_PATH_NOT_ALLOWED/);
  t.match(refusal({ timeout: 1e15 }, bare), /timeout must be at most/);
});

t.test('what this server lacks is refused by name', async (t) => {
  t.match(refusal(volume({ ossfs: { bucket: 'b' } })), /OSSFS/);
  t.match(refusal({ platform: { os: 'Windows', arch: 'amd64' } }), /Windows/);
  t.match(refusal({ lifecycle: { preStart: { command: ['x'] } } }), /preStart: lifecycle hooks/);
  t.match(refusal({ lifecycle: { periodic: [{}] } }), /periodic: lifecycle hooks/);
  t.match(refusal({ templateId: 't' }), /fast-sandbox/);
});

t.test('no refusal repeats a secret', async (t) => {
  for (const fields of [
    { image: { uri: 'a', auth: { password: 'hunter2' } } },
    { image: { uri: 'a', auth: 'user:hunter2' } },
    { env: { TOKEN: ['hunter2'] } },
    { env: { 'TOKEN=hunter2': '' } },
    volume({ ossfs: { accessKeySecret: 'hunter2' } }),
  ]) {
    t.match(refusal(fields), /^SANDBOX::INVALID_PARAMETER (?!.*hunter2)/);
  }
});

t.test('any JSON at any place of a full body is accepted or answered with 400', async (t) => {
  const full = {
    ...BASE,
    ...volume({ pvc: { claimName: 'c' }, subPath: 's' }),
    ...rule({ action: 'allow', target: '10.0.0.0/8', ports: [1] }),
    timeout: 60,
    env: { A: 'a' },
    metadata: { a: 'a' },
    platform: { os: 'linux', arch: 'arm64' },
    extensions: { lifecycle: '{}' },
    lifecycle: { activeTTLSeconds: 10, activeProbe: { port: 1, path: '/' } },
  };
  t.equal(refusal(full), 'accepted');
  const placesIn = (value: unknown): string[][] =>
    typeof value === 'object'
      ? Object.entries(value!).flatMap(([key, inner]) => [
          [key],
          ...placesIn(inner).map((path) => [key, ...path]),
        ])
      : [];
  const property = fc.property(
    fc.constantFrom(...placesIn(full)),
    fc.jsonValue(),
    (place, value) => {
      const body = structuredClone(full);
      const parent = place
        .slice(0, -1)
        .reduce<object>((object, key) => Reflect.get(object, key), body);
      Reflect.set(parent, place.at(-1)!, value);
      refusal(body);
    },
  );
  t.doesNotThrow(() => fc.assert(property, { seed: 11, numRuns: 3000 }));
});
