import { existsSync, mkdirSync, readFileSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { APP_PAGE, IMAGES, importImage, requireDocker } from '../../../support/docker.ts';
import {
  APP,
  pageAt,
  partNames,
  POLICY,
  runIn,
  startDockerServer,
} from '../../../support/docker/server.ts';
import { eventually } from '../../../support/eventually.ts';
import { tempFolder } from '../../../support/scope.ts';

const engine = await requireDocker();
const { docker } = engine;
const inspect = (name: string) => docker.getContainer(name).inspect();

await t.test('on a bridge, with execd', async (t) => {
  const outside = tempFolder(t);
  const allowed = join(outside, 'allowed');
  mkdirSync(allowed);
  const profile = {
    defaultAction: 'SCMP_ACT_ALLOW',
    syscalls: [{ names: ['chroot'], action: 'SCMP_ACT_ERRNO' }],
  };
  writeFileSync(join(outside, 'seccomp.json'), JSON.stringify(profile, null, 2));
  const server = await startDockerServer(t, engine, {
    runtime: 'execd_run_as_init = true',
    docker: `publish_host = "127.0.0.1"
      port_range_min = 21000
      port_range_max = 21099
      pids_limit = 200
      seccomp_profile = "${outside}/seccomp.json"
      sandbox_env = { REGION = "north", MODE = "default" }
      sandbox_binds = ["${outside}/seccomp.json:/etc/shared.json:ro"]`,
    egress: 'limits = { memory = "64Mi" }',
    toml: `[storage]\nallowed_host_paths = ["${allowed}"]`,
  });
  const remove = (id: string) => server.call('DELETE', `/v1/sandboxes/${id}`);

  await t.test('applies limits, hardening, environment and labels', async (t) => {
    const { id, expiresAt } = await server.create({
      ...APP,
      entrypoint: ["sh -c 'echo started; httpd -p 3000 -h /www; exec httpd -f -p 8080 -h /www'"],
      timeout: 600,
      platform: { os: 'linux', arch: process.arch === 'x64' ? 'amd64' : process.arch },
      resourceLimits: { cpu: '500m', memory: '0.25Gi' },
      env: { MODE: 'asked', API_TOKEN: 'hunter2' },
      metadata: { team: 'a' },
    });
    t.teardown(() => remove(id));
    const { Config, HostConfig } = await inspect(`sandbox-${id}`);
    t.has(HostConfig, { NanoCpus: 5e8, Memory: 2 ** 28, PidsLimit: 200 });
    t.ok(HostConfig.CapDrop.includes('SYS_ADMIN'));
    t.same(Config.Entrypoint, ['/opt/opensandbox/bootstrap.sh']);
    t.has(Config.Labels, { 'opensandbox.io/id': id, team: 'a' });
    t.equal(Date.parse(Config.Labels['opensandbox.io/expires-at']), Date.parse(expiresAt));
    const run = (command: string) => runIn(engine, `sandbox-${id}`, command);
    t.equal(await run('echo $REGION $MODE $EXECD_INIT $OPENSANDBOX_ID'), `north asked 1 ${id}`);
    t.match(
      await run('grep NoNewPrivs /proc/self/status; chroot / true; echo >/etc/shared.json'),
      /NoNewPrivs:\t1.*not permitted.*Read-only/s,
    );

    const httpPort = Config.Labels['opensandbox.io/http-port'];
    const execdPort = Config.Labels['opensandbox.io/embedding-proxy-port'];
    t.same(HostConfig.PortBindings['8080/tcp'], [{ HostIp: '127.0.0.1', HostPort: httpPort }]);
    t.equal(await server.endpoint(id, 8080), `127.0.0.1:${httpPort}`);
    t.equal(await server.endpoint(id, 3000), `127.0.0.1:${execdPort}/proxy/3000`);
    t.equal(await pageAt(`127.0.0.1:${execdPort}/proxy/3000/`), APP_PAGE);

    const diagnose = async (what: string) =>
      (await server.call('GET', `/v1/sandboxes/${id}/diagnostics/${what}`)).body;
    t.match(await diagnose('logs?since=1h'), /^\d{4}-\S+ started$/m);
    t.match(await diagnose('events'), /Created\n.*Started/);
    t.match(await diagnose('inspect'), /Memory: +256 MiB.*API_TOKEN=\*\*\*/s);
  });

  await t.test('refuses what it cannot honour before it pulls or makes anything', async (t) => {
    const doomed = {
      image: { uri: '127.0.0.1:1/never-pulled' },
      volumes: [{ name: 'v', mountPath: '/v', pvc: { claimName: 'never-made' } }],
    };
    const refusals: [object, RegExp][] = [
      [{ resourceLimits: { memory: 'lots' } }, /resourceLimits\.memory/],
      [{ resourceLimits: { memory: '1Ki' } }, /resourceLimits\.memory/],
      [{ resourceLimits: { cpu: '0.0000000001' } }, /resourceLimits\.cpu/],
      [{ resourceLimits: { cpu: '9999' } }, /resourceLimits\.cpu/],
      [{ resourceLimits: { gpu: 'some' } }, /resourceLimits\.gpu/],
      [{ resourceLimits: { hugepages: '1Gi' } }, /resourceLimits\.hugepages/],
      [{ image: { uri: '../containers/json?' } }, /image\.uri/],
      [{ entrypoint: ['echo "open'] }, /entrypoint/],
      [{ extensions: { poolRef: 'warm' } }, /poolRef/],
      [{ networkPolicy: POLICY, env: { OPENSANDBOX_EGRESS_RULES: '{}' } }, /EGRESS_RULES/],
      [{ volumes: [{ name: 'v', mountPath: '/v:ro', host: { path: allowed } }] }, /colon/],
      [
        {
          volumes: [
            { name: 'v', mountPath: '/v', pvc: { claimName: 'absent', createIfNotExists: false } },
          ],
        },
        /"absent"/,
      ],
    ];
    for (const [fields, message] of refusals) {
      t.match(await server.tryCreate({ ...doomed, ...fields }), { status: 400, body: { message } });
    }
    t.same(await partNames(engine), []);
  });

  await t.test('applies a disk or GPU limit, or answers 400', async (t) => {
    for (const [resourceLimits, applied] of [
      [{ disk: '20Gi' }, { StorageOpt: { size: `${20 * 2 ** 30}` } }],
      [{ gpu: 'all' }, { DeviceRequests: [{ Count: -1 }] }],
    ]) {
      const { status, body } = await server.tryCreate({ resourceLimits });
      if (status !== 202)
        t.match({ status, body }, { status: 400, body: { message: /resourceLimits/ } });
      else t.has((await inspect(`sandbox-${body.id}`)).HostConfig, applied);
      if (status === 202) await remove(body.id);
    }
    t.same(await partNames(engine), []);
  });

  await t.test('mounts volumes, and removes only those that were to go', async (t) => {
    const { id } = await server.create({
      ...APP,
      extensions: { 'bootstrap.execd.isolation': 'enable' },
      volumes: [
        { name: 'host', mountPath: '/host', host: { path: allowed }, subPath: 'new/folder' },
        { name: 'ro', mountPath: '/ro', host: { path: allowed }, readOnly: true },
        { name: 'kept', mountPath: '/kept', pvc: { claimName: 'kept' }, subPath: 'part' },
        {
          name: 'brief',
          mountPath: '/brief',
          pvc: { claimName: 'brief', deleteOnSandboxTermination: true },
        },
      ],
    });
    const run = (command: string) => runIn(engine, `sandbox-${id}`, command);
    t.match(
      await run('echo a >/host/f; echo b >/kept/f; ln -s /etc /kept/out; touch /ro/f'),
      /^touch.*Read-only/,
    );
    t.equal(readFileSync(join(allowed, 'new/folder/f'), 'utf8'), 'a\n');
    t.equal(
      await run('mount -t tmpfs x /var/lib/execd/isolation && chroot / echo isolated'),
      'isolated',
    );
    t.equal(await run('unshare -Urpfm --mount-proc echo own proc'), 'own proc');
    await remove(id);
    t.same(await partNames(engine), ['kept']);

    const reuse = {
      name: 'kept',
      mountPath: '/kept',
      pvc: { claimName: 'kept', deleteOnSandboxTermination: true },
    };
    const second = await server.create({ ...APP, volumes: [reuse] });
    t.equal(await runIn(engine, `sandbox-${second.id}`, 'cat /kept/part/f'), 'b');
    await remove(second.id);
    t.same(await partNames(engine), ['kept'], 'it was not this request that made it');
    if (existsSync((await docker.getVolume('kept').inspect()).Mountpoint)) {
      const escape = await server.tryCreate({ volumes: [{ ...reuse, subPath: 'part/out' }] });
      t.has(escape, { status: 400, body: { code: 'VOLUME::INVALID_SUB_PATH' } });
    }
    await docker.getVolume('kept').remove();
  });

  await t.test('follows no link out of the allowed paths, at create or at a wake', async (t) => {
    const mount = (path: string) => ({ volumes: [{ name: 'v', mountPath: '/v', host: { path } }] });
    const refusal = { status: 400, body: { code: 'VOLUME::HOST_PATH_NOT_ALLOWED' } };
    symlinkSync(outside, join(allowed, 'up'));
    symlinkSync('../not-yet', join(allowed, 'dangling'));
    symlinkSync('loop', join(allowed, 'loop'));
    for (const path of ['up', 'up/new', 'dangling', 'loop']) {
      t.has(await server.tryCreate(mount(join(allowed, path))), refusal, path);
    }
    const lifecycle = { activeTTLSeconds: 1, renewOnActivity: false };
    const { id } = await server.create({ ...APP, ...mount(join(allowed, 'swapped')), lifecycle });
    t.teardown(() => remove(id));
    await server.reaches(id, 'Paused');
    rmSync(join(allowed, 'swapped'), { recursive: true });
    symlinkSync(outside, join(allowed, 'swapped'));
    await server.call('POST', `/v1/sandboxes/${id}/resume`);
    const failure = async () => (await server.history(id)).find(({ type }) => type === 'failed');
    t.match(await eventually('a failed start', failure), { message: /replaced by a link/ });
    t.equal((await inspect(`sandbox-${id}`)).State.Running, false);
  });

  await t.test('puts a sandbox with a policy behind its sidecar', async (t) => {
    const { id } = await server.create({
      ...APP,
      networkPolicy: POLICY,
      env: { OPENSANDBOX_EGRESS_LOG_LEVEL: 'debug', OPENSANDBOX_EGRESS_MITMPROXY_TRANSPARENT: '1' },
    });
    const [main, sidecar] = await Promise.all(
      [`sandbox-${id}`, `sandbox-egress-${id}`].map(inspect),
    );
    t.equal(main.HostConfig.NetworkMode, `container:${sidecar.Id}`);
    t.has(sidecar.HostConfig, { CapAdd: ['NET_ADMIN'], Memory: 2 ** 26 });
    t.equal(
      await runIn(engine, sidecar.Id, 'echo $OPENSANDBOX_EGRESS_LOG_LEVEL >/opt/opensandbox/ca'),
      '',
    );
    t.equal(
      await runIn(engine, main.Id, 'cat /opt/opensandbox/ca; env | grep EGRESS'),
      'debug\nOPENSANDBOX_EGRESS_MITMPROXY_TRANSPARENT=true',
    );
    t.equal(await server.page(id), APP_PAGE);
    const { body: egress } = await server.call('GET', `/v1/sandboxes/${id}/endpoints/18080`);
    t.match(egress.endpoint, /\/proxy\/18080$/);
    t.same(JSON.parse(await pageAt(`${egress.endpoint}/policy`, egress.headers)).policy, POLICY);
    const { body: shown } = await server.call('GET', `/v1/sandboxes/${id}/diagnostics/inspect`);
    t.match(shown, 'egress-auth-token=***');

    await docker.getContainer(sidecar.Id).kill();
    await server.reaches(id, 'Failed');
    await docker.getContainer(main.Id).remove({ force: true });
    await server.reaches(id, 'gone');
    t.same(await partNames(engine), [], 'what a vanished container leaves is removed');
  });

  await t.test('builds execd into an image that is used often, which runs as before', async (t) => {
    const image = { uri: 'edge-test/unprivileged:1' };
    await importImage(docker, image.uri, { unique: allowed }, [
      'USER 1000',
      'WORKDIR /tmp',
      'ENV MOOD=calm',
    ]);
    for (const runsFrom of [image.uri, image.uri, /^opensandbox-with-execd:/]) {
      const { id } = await server.create({ image });
      t.match((await inspect(`sandbox-${id}`)).Config.Image, runsFrom);
      t.same((await server.get(id)).image, image);
      t.equal(await runIn(engine, `sandbox-${id}`, 'echo $(id -u) $PWD $MOOD'), '1000 /tmp calm');
      await eventually(
        'execd',
        async () =>
          (await server.call('GET', `/v1/sandboxes/${id}/proxy/44772/ping`)).status === 200,
      );
      await remove(id);
    }
  });

  await t.test('starts 20 at once in a range of 100 ports', async (t) => {
    const created = await Promise.all(Array.from({ length: 20 }, () => server.create(APP)));
    const endpoints = await Promise.all(
      created.flatMap(({ id }) => [8080, 44772].map((port) => server.endpoint(id, port))),
    );
    const ports = new Set(endpoints.map((endpoint) => Number(/:(\d+)/.exec(endpoint)![1])));
    t.equal([...ports].filter((port) => port >= 21000 && port <= 21099).length, 40);
    const throughExecd = async ({ id }) =>
      pageAt(`${await server.endpoint(id, 44772)}/proxy/8080/`);
    t.same(await Promise.all(created.map(throughExecd)), Array(20).fill(APP_PAGE));
    await Promise.all(created.map(({ id }) => remove(id)));
  });
});

await t.test('plain containers run their entrypoint, at their own address', async (t) => {
  await importImage(docker, 'edge-test/chatty:1', {}, ['ENTRYPOINT ["false"]', 'CMD ["extra"]']);
  const server = await startDockerServer(t, engine, {
    execd: false,
    egress: 'readiness_timeout_seconds = 3',
  });
  const { id } = await server.create({
    ...APP,
    image: { uri: 'edge-test/chatty:1' },
    entrypoint: ['echo', 'only'],
  });
  await server.reaches(id, 'Terminated');
  t.match((await server.call('GET', `/v1/sandboxes/${id}/diagnostics/logs`)).body, / only\n$/);

  const app = await server.create(APP);
  const { NetworkSettings, HostConfig } = await inspect(`sandbox-${app.id}`);
  t.equal(await server.endpoint(app.id, 8080), `${NetworkSettings.Networks.bridge.IPAddress}:8080`);
  t.same(HostConfig.PortBindings, {});
  t.equal(await server.page(app.id), APP_PAGE);
  t.match(await server.tryCreate({ entrypoint: ['no-such-program'] }), {
    status: 500,
    body: { code: 'DOCKER::SANDBOX_START_FAILED', message: /no-such-program/ },
  });

  await t.test('and never start behind a sidecar that is not ready', async (t) => {
    const [ready, stuck] = await Promise.all(
      ['info', 'never-ready'].map((level) =>
        server.tryCreate({ networkPolicy: POLICY, env: { OPENSANDBOX_EGRESS_LOG_LEVEL: level } }),
      ),
    );
    t.equal(await pageAt(await server.endpoint(ready.body.id, 8080)), APP_PAGE);
    t.match(stuck, {
      status: 500,
      body: { message: /not ready within 3 s: \/healthz answered 503/ },
    });
    t.same(
      (await partNames(engine)).filter((name) => name.includes('egress')),
      [`sandbox-egress-${ready.body.id}`],
    );
  });
});

await t.test('a user-defined network has published ports, at the advertised address', async (t) => {
  const network = `Edge-${Date.now()}`;
  t.teardown(() => docker.getNetwork(network).remove());
  await importImage(docker, 'edge-test/execd:2', {
    execd: '#!/bin/sh\n',
    'bootstrap.sh': '#!/bin/sh\nexec "$@"\n',
    'usr/local/bin/bwrap': 'optional',
  });
  const server = await startDockerServer(t, engine, {
    network,
    execd: false,
    runtime: 'execd_image = "edge-test/execd:2"',
    toml: '[server]\neip = "sandboxes.example.test"\n[proxy]\nresolve_internal = false',
  });
  t.match(await server.tryCreate(), { status: 400, body: { message: network } });
  await docker.createNetwork({ Name: network });
  t.match(await server.tryCreate({ networkPolicy: POLICY }), {
    status: 400,
    body: { message: /bridge/ },
  });
  const { id } = await server.create(APP);
  const [host, port] = (await server.endpoint(id, 8080)).split(':');
  t.equal(host, 'sandboxes.example.test');
  t.equal(await pageAt(`127.0.0.1:${port}`), APP_PAGE);
  t.equal(await server.page(id), APP_PAGE);
  t.equal(
    await runIn(engine, `sandbox-${id}`, 'ls -1 --color=never /opt/opensandbox'),
    'bootstrap.sh\nbwrap\nexecd',
  );
});

await t.test("on the host's network, a second execd is refused, not misrouted", async (t) => {
  const server = await startDockerServer(t, engine, { network: 'host' });
  const fields = { image: { uri: IMAGES.app }, entrypoint: ['sleep', '600'] };
  const replies = await Promise.all([server.tryCreate(fields), server.tryCreate(fields)]);
  const [first, second] = replies.sort((a, b) => a.status - b.status);
  t.match(second, {
    status: 409,
    body: { code: 'DOCKER::HOST_NETWORK_IN_USE', message: first.body.id },
  });
  t.equal(await server.endpoint(first.body.id, 44772), '127.0.0.1:44772');
  const proxied = (path: string) =>
    server.call('GET', `/v1/sandboxes/${first.body.id}/proxy/${path}`);
  await eventually('execd', async () => (await proxied('44772/ping')).status === 200);
  t.ok((await proxied(`${server.port}/health`)).status >= 400, "the server's own port is closed");
  await server.call('DELETE', `/v1/sandboxes/${first.body.id}`);
  t.equal((await server.tryCreate(fields)).status, 202);
});
