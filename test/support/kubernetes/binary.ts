// Builds the API server once for each version of its source. Run this file to do so ahead of the tests.
import { spawnSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import { existsSync, mkdirSync, readFileSync, renameSync } from 'node:fs';
import { homedir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { skipFile } from '../components.ts';
import { findProgram } from '../programs.ts';

const SOURCE = fileURLToPath(new URL('apiserver', import.meta.url));

/** Outside the checkout, so that a fresh clone finds it. */
const CACHE = join(process.env.XDG_CACHE_HOME || join(homedir(), '.cache'), 'opensandbox-edge');

/** The binary's path, or `undefined` if it has not been built and cannot be. */
export function apiServerBinary(): string | undefined {
  const hash = createHash('sha256');
  for (const file of ['main.go', 'go.mod', 'go.sum']) hash.update(readFileSync(join(SOURCE, file)));
  const binary = join(CACHE, `apiserver-${hash.digest('hex').slice(0, 16)}`);
  if (existsSync(binary)) return binary;
  const go = findProgram('go');
  if (go === undefined) return undefined;

  console.error('Building the Kubernetes API server for the tests. The first time takes minutes.');
  mkdirSync(CACHE, { recursive: true });
  const unfinished = `${binary}.${process.pid}`;
  // Whoever waits for the lock then finds every package in Go's own cache.
  const flock = findProgram('flock');
  const lock = flock === undefined ? [] : [flock, join(CACHE, 'build.lock')];
  const [command, ...args] = [...lock, go, 'build', '-buildvcs=false', '-o', unfinished, '.'];
  const env = { ...process.env, CGO_ENABLED: '0' };
  const build = spawnSync(command, args, {
    cwd: SOURCE,
    env,
    stdio: ['ignore', 'ignore', 'inherit'],
  });
  // An old Go, or one without a network, has said why. It must not stop the other suites.
  if (build.status !== 0) return undefined;
  renameSync(unfinished, binary);
  return binary;
}

export const NO_API_SERVER = 'Go is not installed, or cannot build the Kubernetes API server';

/** Ends the test file if the API server cannot be had. */
export function requireApiServer(): string {
  return apiServerBinary() ?? skipFile(NO_API_SERVER);
}

if (process.argv[1] === fileURLToPath(import.meta.url)) {
  console.log(apiServerBinary() ?? NO_API_SERVER);
}
