import { execFile } from 'node:child_process';
import { once } from 'node:events';
import { chmodSync, cpSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { join } from 'node:path';
import { promisify } from 'node:util';
import t, { type Test } from 'tap';
import { request } from 'undici';
import { parse } from 'yaml';
import { requireProgram, skipFile } from '../support/components.ts';
import { APP_ENTRYPOINT, APP_PAGE, IMAGES, importImage, requireDocker } from '../support/docker.ts';
import { eventually } from '../support/eventually.ts';
import { requireApiServer } from '../support/kubernetes/binary.ts';
import { startCluster } from '../support/kubernetes/cluster.ts';
import { sandboxObjects } from '../support/kubernetes/objects.ts';
import { ROOT } from '../support/programs.ts';
import { tempFolder } from '../support/scope.ts';
import { deployFile } from './manifests.ts';
import { importNodeBase, programFiles, startRegistry, uncachedPackage } from './offline-base.ts';

const BASE = 'edge-test/node:1';
const [GATEWAY, SERVER, REDIS] = ['gateway', 'server', 'redis'].map(
  (name) => `edge-test/${name}:1`,
);

for (const program of ['docker', 'docker-compose', 'redis-server']) requireProgram(program);
if (uncachedPackage()) skipFile(`npm's cache lacks ${uncachedPackage()}: run npm ci`);
t.setTimeout(600_000);
requireApiServer();
const { docker, host } = await requireDocker();

const run = async (command: string, args: string[], cwd = ROOT) =>
  (await promisify(execFile)(command, args, { cwd })).stdout.trim();

async function call(url: string, headers: Record<string, string>, body?: object) {
  const method = body ? 'POST' : 'GET';
  const all = { 'content-type': 'application/json', ...headers };
  const reply = await request(url, { method, headers: all, body: JSON.stringify(body) });
  return { status: reply.statusCode, text: await reply.body.text() };
}

await importNodeBase(docker, BASE, await startRegistry(t));
for (const [name, tag] of Object.entries({ gateway: GATEWAY, server: SERVER })) {
  const options = ['--network=host', `--build-arg=BASE_IMAGE=${BASE}`, `--file=Dockerfile.${name}`];
  await run('docker', ['build', ...options, `--tag=${tag}`, '.']);
}

t.test('as pods', async (t) => {
  const cluster = await startCluster(t);
  const { server, 'certificate-authority': ca } = parse(readFileSync(cluster.kubeconfig, 'utf8'))
    .clusters[0].cluster;

  /** Starts a container with a service account, and waits for the image's own health check. */
  async function startPod(t: Test, image: string, args: string[], options: string[] = []) {
    const account = tempFolder(t);
    chmodSync(account, 0o755);
    const files = { 'ca.crt': readFileSync(ca), token: image, namespace: cluster.namespace };
    for (const [name, content] of Object.entries(files))
      writeFileSync(join(account, name), content);
    const id = await run('docker', [
      ...['run', '--detach', '--network=host', '--read-only', '--cap-drop=ALL'],
      '--health-interval=1s',
      `--volume=${account}:/var/run/secrets/kubernetes.io/serviceaccount:ro`,
      '--env=KUBERNETES_SERVICE_HOST=127.0.0.1',
      `--env=KUBERNETES_SERVICE_PORT=${new URL(server).port}`,
      ...[...options, image, ...args],
    ]);
    const container = docker.getContainer(id);
    t.teardown(() => container.remove({ force: true }));
    const isHealthy = async () => (await container.inspect()).State.Health?.Status === 'healthy';
    await eventually('a passed health check', isHealthy, 60_000).catch(async (cause) => {
      throw new Error(`${await container.logs({ stdout: true, stderr: true })}`, { cause });
    });
    t.equal(await run('docker', ['exec', id, 'id', '-u']), '1000');
    t.ok(
      cluster.calls.some(({ caller }) => caller === image),
      'it uses the service account',
    );
    return container;
  }

  await t.test(
    "the gateway routes with the Helm chart's arguments, and stops cleanly",
    async (t) => {
      const app = createServer((_request, response) => response.end('from the sandbox'));
      await once(app.listen(0, '127.0.0.1'), 'listening');
      t.teardown(() => app.close());
      await sandboxObjects(cluster, 'batchsandbox').createReady('web', '127.0.0.1');

      const pod = await startPod(t, GATEWAY, [
        ...['--namespace=opensandbox', '--port=28888', '--provider-type=batchsandbox'],
        ...['--mode=header', '--log-level=info', '--secure-access-keys=a=c2VjcmV0'],
      ]);
      const to = { 'OpenSandbox-Ingress-To': `web-${(app.address() as AddressInfo).port}` };
      t.strictSame(await call('http://127.0.0.1:28888', to), {
        status: 200,
        text: 'from the sandbox',
      });
      await pod.stop({ t: 60 });
      t.equal((await pod.inspect()).State.ExitCode, 0);
    },
  );

  await t.test('the server serves its API and pages with the config that it ships', async (t) => {
    await sandboxObjects(cluster, 'batchsandbox').createReady('listed', '127.0.0.1');
    await startPod(t, SERVER, [], ['--env=OPENSANDBOX_SERVER_API_KEY=key']);
    const get = (path: string) =>
      call(`http://127.0.0.1:8080${path}`, { 'open-sandbox-api-key': 'key' });
    t.match(await get('/v1/sandboxes/listed'), { status: 200, text: '"Running"' });
    t.match(await get('/docs'), { status: 200 });
  });
});

t.test('with Compose, a sandbox is created, reached and renewed by its traffic', async (t) => {
  await importImage(docker, REDIS, programFiles('redis-server'), ['ENV PATH=/bin']);
  const folder = tempFolder(t);
  cpSync(join(ROOT, 'deploy/compose.yaml'), join(folder, 'compose.yaml'));
  const toml = deployFile('compose.toml').replace(/opensandbox\/execd:[\w.]+/, IMAGES.execd);
  writeFileSync(join(folder, 'compose.toml'), toml);
  const services = {
    gateway: { image: GATEWAY },
    server: { image: SERVER },
    redis: { image: REDIS },
  };
  writeFileSync(join(folder, 'images.json'), JSON.stringify({ services }));
  const socket = new URL(host).pathname;
  const secrets = 'API_KEY=key\nGATEWAY_TOKEN=token\nREDIS_PASSWORD=password\nSIGNING_KEY=c2VjcmV0';
  const engine = `DOCKER_SOCKET=${socket}\nDOCKER_GID=${statSync(socket).gid}`;
  writeFileSync(join(folder, '.env'), `${secrets}\n${engine}\n`);

  const compose = (...args: string[]) =>
    run('docker-compose', ['-f', 'compose.yaml', '-f', 'images.json', ...args], folder);
  t.teardown(() => compose('down', '--volumes', '--timeout=1'));
  await compose('up', '--detach', '--no-build');
  await eventually('the gateway', () => call('http://127.0.0.1:28888/status.ok', {}), 60_000).catch(
    async (cause) => {
      throw new Error(await compose('logs'), { cause });
    },
  );

  const url = 'http://127.0.0.1:8080/v1/sandboxes';
  const key = { 'open-sandbox-api-key': 'key' };
  const api = async (path: string, body?: object) =>
    JSON.parse((await call(url + path, key, body)).text);
  const created = await api('', {
    image: { uri: IMAGES.app },
    entrypoint: APP_ENTRYPOINT,
    resourceLimits: {},
    timeout: 120,
    secureAccess: true,
    extensions: { 'access.renew.extend.seconds': '900' },
  });
  t.type(created.id, 'string', JSON.stringify(created));
  t.teardown(async () => {
    const label = [`opensandbox.io/id=${created.id}`];
    const own = await docker.listContainers({ all: true, filters: { label } });
    for (const { Id } of own) await docker.getContainer(Id).remove({ force: true });
  });

  const { endpoint, headers } = await api(`/${created.id}/endpoints/8080`);
  const page = async () => (await call(`http://${endpoint}`, headers)).text === APP_PAGE;
  await t.resolves(eventually('the page', page));
  const renewed = async () => (await api(`/${created.id}`)).expiresAt > created.expiresAt;
  await t.resolves(eventually('a renewal', renewed));
});
