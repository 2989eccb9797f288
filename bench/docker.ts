import { setTimeout as sleep } from 'node:timers/promises';
import type { Container } from 'dockerode';
import { request } from 'undici';
import { renewalToml } from '../test/support/control-plane.ts';
import { APP_ENTRYPOINT, IMAGES, runWithDocker, type TestEngine } from '../test/support/docker.ts';
import { APP, startDockerServer, type DockerServer } from '../test/support/docker/server.ts';
import { freePort } from '../test/support/ports.ts';
import { withScope } from '../test/support/scope.ts';
import { percentile, printTable, progress, type Benchmark } from './report.ts';

export const run: Benchmark = (options) => runWithDocker(import.meta.url, 'measure', options);

/** The create at which the server has built execd into the image. */
const WARM_UP_CREATES = 3;

export async function measure(engine: TestEngine, { quick }: { quick: boolean }): Promise<void> {
  const rounds = quick ? 5 : 15;
  const creates = [];
  const others = [];
  for (const execd of [false, true]) {
    await withScope(async (scope) => {
      const server = await startDockerServer(scope, engine, {
        execd,
        toml: renewalToml(undefined),
      });
      progress(`creates ${execd ? 'with' : 'without'} execd`);
      creates.push(...(await compareCreates(engine, server, execd, rounds)));
      if (!execd) return;
      progress('wakes');
      others.push(await compareWakes(engine, server, quick ? 2 : 10));
      progress('reads during creates');
      others.push(await readDuringCreates(server, quick ? 10 : 20));
    });
  }
  printTable("Docker: a create against the engine's own create and start (medians)", creates);
  printTable('Docker: waking and reading', others);
}

/** In turns, so that both meet the same machine. The bare container publishes as many ports. */
async function compareCreates(
  engine: TestEngine,
  server: DockerServer,
  execd: boolean,
  rounds: number,
) {
  const bare: number[] = [];
  const ours: number[] = [];
  for (let round = 0; round < WARM_UP_CREATES + rounds; round++) {
    const options = await bareOptions(execd);
    const container = await timed(bare, async () => {
      const made = await engine.docker.createContainer(options);
      await made.start();
      return made;
    });
    await container.remove({ force: true });
    const { id } = await timed(ours, () => server.create(APP));
    await server.call('DELETE', `/v1/sandboxes/${id}`);
  }
  const engineMs = median(bare.slice(WARM_UP_CREATES));
  const row = (Create: string, ms: number, Required = '') => ({
    Create,
    'Engine, ms': engineMs.toFixed(0),
    'Server, ms': ms.toFixed(0),
    Ratio: (ms / engineMs).toFixed(2),
    Required,
  });
  const steady = row(
    execd ? 'with execd' : 'plain',
    median(ours.slice(WARM_UP_CREATES)),
    'at most 1.25',
  );
  if (!execd) return [steady];
  const once = ['reads and copies execd', 'copies execd', 'builds execd into the image'];
  return [
    steady,
    ...once.map((what, index) => row(`use ${index + 1} of an image: ${what}`, ours[index])),
  ];
}

async function bareOptions(publish: boolean) {
  const ports = publish ? ['8080/tcp', '44772/tcp'] : [];
  const bindings = await Promise.all(
    ports.map(async (port) => [port, [{ HostPort: `${await freePort()}` }]]),
  );
  return {
    Image: IMAGES.app,
    Cmd: APP_ENTRYPOINT,
    ExposedPorts: Object.fromEntries(ports.map((port) => [port, {}])),
    HostConfig: { PortBindings: Object.fromEntries(bindings) },
  };
}

/**
 * From a request to a suspended sandbox until its reply, against the same container being started
 * by the engine alone and asked until it replies.
 */
async function compareWakes(engine: TestEngine, server: DockerServer, rounds: number) {
  // It ends on SIGTERM, so that no round waits out the grace period.
  const entrypoint = ['sh', '-c', `trap exit TERM; ${APP_ENTRYPOINT.join(' ')} & wait`];
  const { id } = await server.create({ ...APP, entrypoint, lifecycle: { activeTTLSeconds: 1 } });
  const { Config, HostConfig } = await engine.docker.getContainer(`sandbox-${id}`).inspect();
  const { PortBindings } = (await bareOptions(true)).HostConfig;
  const twin = await engine.docker.createContainer({
    ...Config,
    Labels: {},
    HostConfig: { ...HostConfig, PortBindings },
  });
  await twin.start();
  const bare: number[] = [];
  const ours: number[] = [];
  for (let round = 0; round < rounds; round++) {
    await twin.stop({ t: 0 });
    await server.reaches(id, 'Paused');
    await timed(bare, () => startAndFetch(twin));
    const { status } = await timed(ours, () =>
      server.call('GET', `/v1/sandboxes/${id}/proxy/8080/`),
    );
    if (status !== 200) throw new Error(`a wake answered ${status}`);
  }
  await Promise.all([twin.remove({ force: true }), server.call('DELETE', `/v1/sandboxes/${id}`)]);
  const [engineMs, serverMs] = [bare, ours].map(median);
  return {
    Measure: `added by a wake through the proxy route (${serverMs.toFixed(0)} against ${engineMs.toFixed(0)} ms)`,
    ms: (serverMs - engineMs).toFixed(1),
    Required: 'under 100',
  };
}

async function startAndFetch(container: Container): Promise<void> {
  await container.start();
  const { IPAddress } = (await container.inspect()).NetworkSettings.Networks.bridge;
  for (;;) {
    const reply = await request(`http://${IPAddress}:8080/`, { reset: true }).catch(() => sleep(1));
    if (reply) return reply.body.dump();
  }
}

async function readDuringCreates(server: DockerServer, count: number) {
  const { id } = await server.create(APP);
  let creating = true;
  const creates = Promise.all(Array.from({ length: count }, () => server.create(APP))).finally(
    () => (creating = false),
  );
  const reads: number[] = [];
  while (creating) {
    await timed(reads, () => server.get(id));
    await sleep(5);
  }
  await creates;
  return {
    Measure: `GET at p99 during ${count} creates at once (${reads.length} reads, median ${median(reads).toFixed(1)} ms)`,
    ms: percentile(reads, 0.99).toFixed(1),
    Required: 'under 20',
  };
}

async function timed<T>(samples: number[], work: () => Promise<T>): Promise<T> {
  const startedAt = performance.now();
  const result = await work();
  samples.push(performance.now() - startedAt);
  return result;
}

function median(samples: number[]): number {
  return percentile(samples, 0.5);
}
