import { execFileSync } from 'node:child_process';
import { mkdirSync, readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { entrypointOfTask } from '../../../../control-plane/runtimes/kubernetes/manifest/command.ts';
import {
  buildManifest,
  checkRequest,
} from '../../../../control-plane/runtimes/kubernetes/manifest/manifest.ts';
import { AGENT_SANDBOXES } from '../../../../shared/kubernetes/resources.ts';
import { tempFolder } from '../../../support/scope.ts';
import { ID, plan } from './manifests.ts';

const EGRESS = '[egress]\nimage = "egress"\n';
const POLICY = { defaultAction: 'deny', egress: [{ action: 'allow', target: 'pypi.org' }] };
const BIN = { name: 'opensandbox-bin', mountPath: '/opt/opensandbox' };
const withPod = (spec: object) => ({ template: { spec: { template: { spec } } } });
const envOf = (container) => Object.fromEntries(container.env.map((it) => [it.name, it.value]));

t.test('a BatchSandbox runs the entrypoint under execd', async (t) => {
  const { manifest, pod, main } = plan({
    env: { A: '1' },
    metadata: { team: 'a' },
    resourceLimits: { cpu: '500m', memory: '1Gi' },
  });
  const labels = { team: 'a', 'opensandbox.io/id': ID };
  t.has(manifest, { metadata: { name: ID, labels } });
  t.same(Object.keys(manifest.spec), ['replicas', 'expireTime', 'template']);
  t.has(manifest.spec, {
    expireTime: '2030-01-01T00:01:00.000Z',
    template: { metadata: { labels } },
  });
  t.strictSame(main, {
    name: 'sandbox',
    image: 'python',
    imagePullPolicy: 'IfNotPresent',
    command: ['/opt/opensandbox/bootstrap.sh', 'serve'],
    env: [
      { name: 'A', value: '1' },
      { name: 'EXECD', value: '/opt/opensandbox/execd' },
      { name: 'OPENSANDBOX_ID', value: ID },
    ],
    resources: { limits: { cpu: '500m', memory: '1Gi' }, requests: { cpu: '500m', memory: '1Gi' } },
    volumeMounts: [BIN],
  });
  t.has(pod, {
    restartPolicy: 'Never',
    volumes: [{ name: BIN.name, emptyDir: {} }],
    initContainers: [{ name: 'execd-installer', image: 'execd', volumeMounts: [BIN] }],
  });
});

t.test('the installer copies execd, and fails if the image lacks it', async (t) => {
  const [image, target] = ['image', 'target'].map((name) => join(tempFolder(t), name));
  for (const folder of [image, target]) mkdirSync(folder);
  const script = plan().pod.initContainers[0].args[0].replaceAll('/opt/opensandbox', target);
  const install = () => execFileSync('sh', ['-c', script], { cwd: image, stdio: 'pipe' });
  t.throws(install);
  for (const name of ['execd', 'bootstrap.sh'])
    writeFileSync(join(image, name), '#!/bin/sh\necho hi');
  install();
  t.has(
    readdirSync(target).filter((name) => /^(execd|bootstrap.sh)$/.test(name)),
    { length: 2 },
  );
  t.equal(execFileSync(join(target, 'execd')).toString(), 'hi\n');
});

t.test('without an execd image the entrypoint runs as it is', async (t) => {
  const { pod, main } = plan({}, { runtime: '' });
  t.same([main.command, pod.initContainers, pod.volumes], [['serve'], undefined, []]);
  t.strictSame(envOf(main), { OPENSANDBOX_ID: ID });
});

t.test('a pod gets a token for the cluster only if the operator asks for one', async (t) => {
  const mounts = (options: object) => plan({}, options).pod.automountServiceAccountToken;
  t.equal(mounts({}), false);
  t.equal(mounts({ type: 'agent-sandbox' }), false);
  t.equal(mounts(withPod({ serviceAccountName: 'puller' })), false);
  t.equal(mounts(withPod({ automountServiceAccountToken: true })), true);
  t.equal(mounts({ type: 'agent-sandbox', toml: 'service_account = "boxes"' }), undefined);
});

t.test('a Sandbox gets a DNS-1035 name and the fields of the version served', async (t) => {
  const template = { spec: { replicas: 1, operatingMode: 'Suspended' } };
  const toml = 'service_account = "boxes"\n[agent_sandbox]\nshutdown_policy = "Retain"';
  const { manifest, pod, blueprint, sandbox, request } = plan(
    {},
    { type: 'agent-sandbox', toml, template },
  );
  const { podTemplate, ...spec } = manifest.spec;
  t.equal(manifest.metadata.name, `sandbox-${ID}`);
  t.strictSame(spec, {
    operatingMode: 'Running',
    shutdownPolicy: 'Retain',
    shutdownTime: '2030-01-01T00:01:00.000Z',
  });
  t.equal(pod.serviceAccountName, 'boxes');
  t.has(buildManifest(blueprint, AGENT_SANDBOXES[1], sandbox, request).spec, {
    replicas: 1,
    operatingMode: undefined,
  });
});

t.test('manual cleanup leaves the expiry out, where the provider can', async (t) => {
  const template = { spec: { expireTime: '2020-01-01T00:00:00Z' } };
  const { manifest, blueprint, request } = plan({ timeout: null }, { template });
  t.notOk('expireTime' in manifest.spec);
  t.equal(manifest.metadata.labels!['opensandbox.io/manual-cleanup'], 'true');
  const provider = { ...blueprint.provider, manualCleanup: false };
  t.throws(() => checkRequest({ ...blueprint, provider }, request), {
    status: 400,
    message: /Manual cleanup mode is not supported/,
  });
});

t.test('a network policy brings the sidecar, which alone may change the filter', async (t) => {
  const env = { OPENSANDBOX_EGRESS_LOG_LEVEL: 'debug' };
  const fields = { networkPolicy: POLICY, credentialProxy: { enabled: true }, env };
  const toml = `${EGRESS}readiness_timeout_seconds = 45\nlimits = { cpu = "1" }`;
  const { pod, main, sandbox } = plan(fields, { toml });
  const sidecar = pod.containers[1];
  t.same(JSON.parse(envOf(sidecar).OPENSANDBOX_EGRESS_RULES), POLICY);
  t.has(envOf(sidecar), {
    ...env,
    OPENSANDBOX_EGRESS_MODE: 'dns',
    OPENSANDBOX_EGRESS_TOKEN: sandbox.egressToken,
  });
  t.has(sidecar, {
    securityContext: { capabilities: { add: ['NET_ADMIN'] } },
    readinessProbe: {
      failureThreshold: 45,
      httpGet: { httpHeaders: [{ value: sandbox.egressToken }] },
    },
    resources: { limits: { cpu: '1' } },
    volumeMounts: [BIN],
  });
  t.same(Object.keys(envOf(main)), [
    'OPENSANDBOX_EGRESS_MITMPROXY_TRANSPARENT',
    'EXECD',
    'OPENSANDBOX_ID',
  ]);
  t.same(main.securityContext, { capabilities: { drop: ['NET_ADMIN'] } });
  t.match(pod.initContainers[0], { securityContext: { privileged: true }, args: [/disable_ipv6/] });

  const keepsIpv6 = plan({ networkPolicy: POLICY }, { toml: `${EGRESS}disable_ipv6 = false` });
  t.notOk(keepsIpv6.pod.initContainers[0].securityContext);
});

t.test("the sidecar shares its certificate's folder if env turns its proxy on", async (t) => {
  const mounts = (value: string) => {
    const env = { OPENSANDBOX_EGRESS_MITMPROXY_TRANSPARENT: value };
    return plan({ networkPolicy: POLICY, env }, { toml: EGRESS }).pod.containers[1].volumeMounts;
  };
  t.strictSame(['true', ' On', '1', 'false', ''].map(mounts), [
    [BIN],
    [BIN],
    [BIN],
    undefined,
    undefined,
  ]);
});

t.test('resources get the names and spellings that Kubernetes knows', async (t) => {
  const resourceLimits = { gpu: '2', disk: '10Gi', memory: '512MB', 'amd.com/gpu': '0' };
  t.strictSame(plan({ resourceLimits, resourceRequests: { memory: '256m' } }).main.resources, {
    limits: { 'nvidia.com/gpu': '2', 'ephemeral-storage': '10Gi', memory: '512000000' },
    requests: { memory: '256000000' },
  });
});

t.test('one claim is one volume, however often it is mounted', async (t) => {
  const { pod, main } = plan({
    volumes: [
      { name: 'a', mountPath: '/a', pvc: { claimName: 'work' }, subPath: 'x' },
      { name: 'b', mountPath: '/b', pvc: { claimName: 'work' }, readOnly: true },
      { name: 'c', mountPath: '/c', host: { path: '/data/c' } },
    ],
  });
  t.strictSame(pod.volumes.slice(1), [
    { name: 'a', persistentVolumeClaim: { claimName: 'work' } },
    { name: 'c', hostPath: { path: '/data/c', type: 'DirectoryOrCreate' } },
  ]);
  t.strictSame(main.volumeMounts.slice(1, 3), [
    { name: 'a', mountPath: '/a', readOnly: false, subPath: 'x' },
    { name: 'a', mountPath: '/b', readOnly: true },
  ]);
});

t.test('platform, runtime class and isolation reach the pod', async (t) => {
  const fields = {
    platform: { os: 'linux', arch: 'arm64' },
    extensions: { 'bootstrap.execd.isolation': 'enable' },
  };
  const toml = '[secure_runtime]\ntype = "kata"\ndocker_runtime = "kata"';
  const { pod, main } = plan(fields, { toml, ...withPod({ nodeSelector: { pool: 'boxes' } }) });
  t.same(pod.nodeSelector, {
    pool: 'boxes',
    'kubernetes.io/os': 'linux',
    'kubernetes.io/arch': 'arm64',
  });
  t.equal(pod.runtimeClassName, 'kata-qemu');
  t.has(main.securityContext, {
    capabilities: { add: ['SYS_ADMIN'] },
    seccompProfile: { type: 'Unconfined' },
  });
});

t.test("the template's containers merge by name", async (t) => {
  const logger = {
    name: 'logger',
    image: 'fluent',
    volumeMounts: [{ name: 'conf', mountPath: '/conf' }],
  };
  const own = {
    name: 'sandbox',
    image: 'placeholder',
    args: ['--stray'],
    env: [
      { name: 'A', valueFrom: {} },
      { name: 'B', value: 'kept' },
    ],
    securityContext: { runAsUser: 1000, capabilities: { drop: ['ALL'] } },
    volumeMounts: [
      { name: 'cache', mountPath: '/cache' },
      { ...BIN, mountPath: '/elsewhere' },
    ],
  };
  const volumes = [
    { name: 'cache', emptyDir: {} },
    { name: BIN.name, hostPath: { path: '/' } },
  ];
  const template = withPod({ containers: [logger, own], volumes, restartPolicy: 'OnFailure' });
  const before = structuredClone(template);
  const { pod, main } = plan(
    { env: { A: '1' }, networkPolicy: POLICY },
    { toml: EGRESS, ...template },
  );
  t.same(
    pod.containers.map(({ name }) => name),
    ['sandbox', 'egress', 'logger'],
  );
  t.strictSame(pod.containers[2], logger);
  t.has(main, { image: 'python', args: undefined });
  t.strictSame(main.env[0], { name: 'A', value: '1' });
  t.equal(envOf(main).B, 'kept');
  t.same(main.securityContext, { runAsUser: 1000, capabilities: { drop: ['ALL', 'NET_ADMIN'] } });
  t.same(main.volumeMounts, [BIN, own.volumeMounts[0]]);
  t.strictSame(pod.volumes, [{ name: BIN.name, emptyDir: {} }, volumes[0]]);
  t.equal(pod.restartPolicy, 'OnFailure');
  t.strictSame(template, before, 'one request leaves nothing behind for the next');

  const unnamed = plan({}, withPod({ containers: [{ name: 'main', workingDir: '/work' }] }));
  t.has(unnamed.pod.containers, { length: 1, 0: { name: 'sandbox', workingDir: '/work' } });
});

t.test('a pooled sandbox has no template, and a task only if it needs one', async (t) => {
  const pooled = (fields: object) =>
    plan({ extensions: { poolRef: 'warm' }, ...fields }, withPod({ hostname: 'unused' })).manifest
      .spec;
  t.same(Object.keys(pooled({ entrypoint: ['tail', '-f', '/dev/null'] })), [
    'replicas',
    'poolRef',
    'expireTime',
  ]);
  t.strictSame(
    pooled({ entrypoint: ['echo', 'a; b'], env: { A: '1' } }).taskTemplate.spec.process,
    {
      command: ['/bin/sh', '-c', "/opt/opensandbox/bootstrap.sh echo 'a; b' &"],
      env: [
        { name: 'A', value: '1' },
        { name: 'OPENSANDBOX_ID', value: ID },
      ],
    },
  );
});

t.test('as init, execd is the root of a pooled task, whatever the entrypoint', async (t) => {
  const runtime = 'execd_image = "execd"\nexecd_run_as_init = true';
  const taskOf = (entrypoint: string[]) =>
    plan({ extensions: { poolRef: 'warm' }, entrypoint }, { runtime }).manifest.spec.taskTemplate;
  const { process } = taskOf(['tail', '-f', '/dev/null']).spec;
  t.equal(process.command[2], 'exec /opt/opensandbox/bootstrap.sh tail -f /dev/null');
  t.strictSame(envOf(process), { EXECD_INIT: '1', OPENSANDBOX_ID: ID });
  t.strictSame(entrypointOfTask(taskOf(['echo', 'a; b', '&'])), ['echo', 'a; b', '&']);
});

t.test('refuses what no object could honour', async (t) => {
  const arm = { platform: { os: 'linux', arch: 'arm64' } };
  const volume = (name: string) => ({
    volumes: [{ name, mountPath: '/v', pvc: { claimName: 'c' } }],
  });
  const pool = { extensions: { poolRef: 'warm' } };
  const matchExpressions = [{ key: 'kubernetes.io/arch', operator: 'In', values: ['amd64'] }];
  const required = { nodeSelectorTerms: [{ matchExpressions }] };
  const affinity = { nodeAffinity: { requiredDuringSchedulingIgnoredDuringExecution: required } };
  const sidecar = {
    name: 'agent',
    image: 'agent',
    volumeMounts: [{ name: 'conf', mountPath: '/c' }],
  };
  const refusals: [RegExp, object, object?][] = [
    [/resourceLimits.gpu must be a whole number/, { resourceLimits: { gpu: 'all' } }],
    [/resourceLimits.memoryMB is not a resource/, { resourceLimits: { memoryMB: '512' } }],
    [/resourceLimits.disk must be a size/, { resourceLimits: { disk: 'lots' } }],
    [/resourceLimits.disk must be a size/, { resourceLimits: { disk: `${'1'.repeat(1e6)}!` } }],
    [/resourceRequests.cpu must be at least 1m/, { resourceRequests: { cpu: '0.0001' } }],
    [/opensandbox.extensions.a b/, { extensions: { 'opensandbox.extensions.a b': '1' } }],
    [/"opensandbox-bin" is taken/, volume('opensandbox-bin')],
    [/"conf" is taken/, volume('conf'), withPod({ containers: [sidecar] })],
    [/nodeSelector/, arm, withPod({ nodeSelector: { 'kubernetes.io/arch': 'amd64' } })],
    [/nodeAffinity/, arm, withPod({ affinity })],
    [
      /cannot be enforced/,
      { networkPolicy: POLICY },
      { toml: EGRESS, ...withPod({ hostNetwork: true }) },
    ],
    [/^volumes cannot/, { ...pool, ...volume('v') }],
    [/^platform cannot/, { ...pool, ...arm }],
    [/^networkPolicy cannot/, { ...pool, networkPolicy: POLICY }, { toml: EGRESS }],
    [/needs the batchsandbox provider/, pool, { type: 'agent-sandbox' }],
    [
      /EGRESS_RULES cannot be set/,
      { networkPolicy: POLICY, env: { OPENSANDBOX_EGRESS_RULES: '{}' } },
      { toml: EGRESS },
    ],
  ];
  for (const [message, fields, setting] of refusals) {
    t.throws(() => plan(fields, setting), { status: 400, message }, message.source);
  }
});
