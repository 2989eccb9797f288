// A base image and a package registry made from what this machine has, so that a build pulls nothing.
import { execFileSync } from 'node:child_process';
import { once } from 'node:events';
import { createReadStream, existsSync, readdirSync, readFileSync, realpathSync } from 'node:fs';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import type Docker from 'dockerode';
import { importImage, type Files } from '../support/docker/images.ts';
import { findProgram, ROOT } from '../support/programs.ts';
import type { Scope } from '../support/scope.ts';

interface Locked {
  path: string;
  name: string;
  version: string;
  integrity: string;
}

const lock = JSON.parse(readFileSync(join(ROOT, 'package-lock.json'), 'utf8'));
const PACKAGES = Object.entries<Locked>(lock.packages)
  .filter(([, { integrity }]) => integrity)
  .map(([path, entry]) => ({
    ...entry,
    path,
    name: entry.name ?? path.split('node_modules/').at(-1),
  }));

const NPM_CACHE = execFileSync('npm', ['config', 'get', 'cache'], { encoding: 'utf8' }).trim();

function tarballOf({ integrity }: Locked): string {
  const [algorithm, digest] = integrity.split('-');
  const hex = Buffer.from(digest, 'base64').toString('hex');
  const parts = [algorithm, hex.slice(0, 2), hex.slice(2, 4), hex.slice(4)];
  return join(NPM_CACHE, '_cacache', 'content-v2', ...parts);
}

/** An installed package whose tarball npm's cache no longer has. */
export function uncachedPackage(): string | undefined {
  const installed = PACKAGES.filter(({ path }) => existsSync(join(ROOT, path)));
  return installed.find((entry) => !existsSync(tarballOf(entry)))?.name;
}

/** Serves the lock file's packages from npm's cache, on loopback. Resolves to its URL. */
export async function startRegistry(scope: Scope): Promise<string> {
  const server = createServer((request, response) => {
    const wanted = decodeURIComponent(request.url!.slice(1));
    const tarball = /^-\/(\d+)\.tgz$/.exec(wanted);
    if (tarball) {
      const file = createReadStream(tarballOf(PACKAGES[Number(tarball[1])]));
      return file.on('error', () => response.writeHead(404).end()).pipe(response);
    }
    const versions = PACKAGES.flatMap(({ name, version, integrity }, index) => {
      const dist = { integrity, tarball: `http://${request.headers.host}/-/${index}.tgz` };
      return name === wanted ? [[version, { name, version, dist }]] : [];
    });
    response.end(JSON.stringify({ name: wanted, versions: Object.fromEntries(versions) }));
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  scope.teardown(() => server.close().closeAllConnections());
  return `http://127.0.0.1:${(server.address() as AddressInfo).port}/`;
}

/** A program as `/bin/{name}`, with the libraries that it loads. */
export function programFiles(name: string, path = findProgram(name)!): Files {
  return { [`bin/${name}`]: readFileSync(path), ...librariesOf(path) };
}

function librariesOf(path: string): Files {
  const libraries = execFileSync('ldd', [path], { encoding: 'utf8' }).match(/\/\S+/g) ?? [];
  return Object.fromEntries(libraries.map((library) => [library.slice(1), readFileSync(library)]));
}

/** Busybox with this machine's Node and npm, set to use `registry`. */
export async function importNodeBase(docker: Docker, name: string, registry: string) {
  const npm = dirname(dirname(realpathSync(findProgram('npm')!)));
  const npmFiles = readdirSync(npm, { recursive: true, withFileTypes: true })
    .filter((entry) => entry.isFile())
    .map((entry) => join(entry.parentPath, entry.name))
    .map((path) => [`opt/npm${path.slice(npm.length)}`, readFileSync(path)]);
  const files = {
    ...programFiles('node', process.execPath),
    ...librariesOf(fileURLToPath(import.meta.resolve(`@libsql/linux-${process.arch}-gnu`))),
    ...Object.fromEntries(npmFiles),
    'bin/npm': '#!/bin/sh\nexec node /opt/npm/bin/npm-cli.js "$@"\n',
    // libsql picks its binary by what this says of the C library.
    'usr/bin/ldd': '# GNU C Library\n',
  };
  await importImage(docker, name, files, [
    'ENV PATH=/bin',
    `ENV npm_config_registry=${registry} npm_config_update_notifier=false`,
  ]);
}
