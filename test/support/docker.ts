import { spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { openSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import Docker from 'dockerode';
import { skipFile } from './components.ts';
import { borrowEngine } from './docker/borrowed.ts';
import { importFixtures } from './docker/images.ts';
import {
  controlGroupOf,
  engineFolder,
  runInNamespace,
  whyNoNamespace,
} from './docker/namespace.ts';
import { eventually } from './eventually.ts';
import { findProgram, ROOT } from './programs.ts';

export { clearSandboxes, sandboxParts } from './docker/borrowed.ts';
export { APP_ENTRYPOINT, APP_PAGE, IMAGES, importImage } from './docker/images.ts';

/** A real engine that holds the fixture images. `DOCKER_HOST` names it, for child processes too. */
export interface TestEngine {
  docker: Docker;
  host: string;
}

const TSX = ['--import', import.meta.resolve('tsx')];

/**
 * Call at the top of a test file, before anything else starts. Without `DOCKER_HOST`, the file is
 * run again inside namespaces that have an engine of their own, and no network but that engine's.
 */
export async function requireDocker(): Promise<TestEngine> {
  const reason = whyNoDocker();
  if (reason) skipFile(reason);
  if (process.env.DOCKER_HOST) {
    await new Docker()
      .ping()
      .catch((error) => skipFile(`no engine answers at DOCKER_HOST: ${error.message}`));
  }
  if (hasEngine()) return openEngine();
  process.exit(await runInNamespace([...TSX, ...process.argv.slice(1)]));
}

/**
 * For benchmarks: calls the module's export `name(engine, options)` where an engine can be reached,
 * which is in another process. Without an engine it prints why, and returns.
 */
export async function runWithDocker(moduleUrl: string, name: string, options = {}): Promise<void> {
  const reason = whyNoDocker();
  if (reason) return console.log(`Skipped: ${reason}.`);
  const args = [
    ...TSX,
    join(ROOT, 'test/support/docker/enter.ts'),
    moduleUrl,
    name,
    JSON.stringify(options),
  ];
  const [code] = hasEngine()
    ? await once(spawn(process.execPath, args, { stdio: 'inherit' }), 'exit')
    : [await runInNamespace(args)];
  if (code !== 0) throw new Error(`${name} ended with code ${code}`);
}

export async function openEngine(): Promise<TestEngine> {
  if (process.env.DOCKER_HOST) await borrowEngine(new Docker());
  else await startDaemon(engineFolder!);
  const docker = new Docker();
  await importFixtures(docker);
  return { docker, host: process.env.DOCKER_HOST! };
}

function hasEngine(): boolean {
  return Boolean(process.env.DOCKER_HOST || engineFolder);
}

function whyNoDocker(): string | undefined {
  const missing = ['busybox', 'go'].find((name) => !findProgram(name));
  if (missing) return `${missing} is not installed, and the fixture images are made with it`;
  // The images hold no libraries. Debian's default busybox needs them.
  if (spawnSync('ldd', [findProgram('busybox')!]).stdout?.includes('=>'))
    return 'busybox is not static: install busybox-static';
  return hasEngine() ? undefined : whyNoNamespace();
}

/** It ends with the namespaces. */
async function startDaemon(folder: string): Promise<void> {
  process.env.DOCKER_HOST = `unix://${join(folder, 'docker.sock')}`;
  const logFile = join(folder, 'dockerd.log');
  const log = openSync(logFile, 'a');
  const args = [
    `--host=${process.env.DOCKER_HOST}`,
    `--data-root=${join(folder, 'data')}`,
    `--exec-root=${join(folder, 'exec')}`,
    `--pidfile=${join(folder, 'dockerd.pid')}`,
    `--cgroup-parent=${controlGroupOf(folder)}`,
    '--exec-opt=native.cgroupdriver=cgroupfs',
  ];
  spawn('dockerd', args, { stdio: ['ignore', log, log] }).unref();
  await eventually('dockerd', () => new Docker().ping(), 60_000).catch((error) => {
    throw new Error(`${error.message}:\n${readFileSync(logFile, 'utf8').slice(-4000)}`);
  });
}
