import { execFile } from 'node:child_process';
import { createHash, randomUUID } from 'node:crypto';
import { existsSync, readFileSync, renameSync } from 'node:fs';
import { join } from 'node:path';
import { Readable } from 'node:stream';
import { text } from 'node:stream/consumers';
import { promisify } from 'node:util';
import type Docker from 'dockerode';
import tar from 'tar-stream';
import { findProgram, ROOT } from '../programs.ts';

const run = promisify(execFile);

export const IMAGES = {
  /** Busybox, with a page in /www. */
  app: 'edge-test/app:1',
  /** Answers `/ping`, and relays `/proxy/{port}/`. */
  execd: 'edge-test/execd:1',
  /** Answers `/healthz` and `/policy` to the right token. */
  egress: 'edge-test/egress:1',
};

export const APP_PAGE = 'hello from the sandbox\n';

/** Serves /www on port 8080. As process 1 it ignores SIGTERM, as many real entrypoints do. */
export const APP_ENTRYPOINT = ['httpd', '-f', '-p', '8080', '-h', '/www'];

const BOOTSTRAP = '#!/bin/sh\n/opt/opensandbox/execd &\n"$@" &\nwait $!\n';

export type Files = Record<string, string | Buffer>;

/** Imports busybox plus `files`, all executable. `changes` are Dockerfile instructions. */
export async function importImage(
  docker: Docker,
  name: string,
  files: Files = {},
  changes: string[] = [],
): Promise<void> {
  const busybox = findProgram('busybox')!;
  const applets = (await run(busybox, ['--list'])).stdout.trim().split('\n');
  const root = tar.pack();
  root.entry({ name: 'tmp', type: 'directory', mode: 0o1777 });
  for (const [path, content] of Object.entries({ 'bin/busybox': readFileSync(busybox), ...files }))
    root.entry({ name: path, mode: 0o755 }, content);
  for (const applet of applets.filter((applet) => applet !== 'busybox'))
    root.entry({ name: `bin/${applet}`, type: 'symlink', linkname: 'busybox' });
  root.finalize();
  const reply = await text(await docker.importImage(Readable.from(root), { repo: name, changes }));
  if (reply.includes('"error"')) throw new Error(`cannot import ${name}: ${reply}`);
}

export async function importFixtures(docker: Docker): Promise<void> {
  const program = await buildProgram();
  await Promise.all([
    importImage(docker, IMAGES.app, { 'www/index.html': APP_PAGE }),
    importImage(docker, IMAGES.execd, { execd: program, 'bootstrap.sh': BOOTSTRAP }),
    importImage(docker, IMAGES.egress, { egress: program }, ['ENTRYPOINT ["/egress"]']),
  ]);
}

async function buildProgram(): Promise<Buffer> {
  const source = join(ROOT, 'test/support/docker/programs');
  const digest = createHash('sha256').update(readFileSync(join(source, 'main.go')));
  const built = join(ROOT, '.cache', `docker-fixture-${digest.digest('hex').slice(0, 12)}`);
  if (!existsSync(built)) {
    // Another test file may be building it too.
    const draft = `${built}.${randomUUID()}`;
    await run(findProgram('go')!, ['build', '-buildvcs=false', '-ldflags=-s -w', '-o', draft], {
      cwd: source,
      env: { ...process.env, CGO_ENABLED: '0', GOOS: 'linux' },
    });
    renameSync(draft, built);
  }
  return readFileSync(built);
}
