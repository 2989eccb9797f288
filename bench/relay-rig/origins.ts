import { chmodSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { freePort } from '../../test/support/ports.ts';
import { tempFolder, type Scope } from '../../test/support/scope.ts';
import { startServer, type Server } from './processes.ts';

export const MIB = 1 << 20;

/** `server` is the inside of an `http` block. One process, so that its time is easy to read. */
export function nginxCommand(folder: string, server: string): string[] {
  const temporary = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi']
    .map((kind) => `${kind}_temp_path ${folder}/${kind};`)
    .join('\n');
  const path = join(folder, 'nginx.conf');
  writeFileSync(
    path,
    `daemon off; master_process off; pid ${folder}/pid; worker_rlimit_nofile 16384;
    events { worker_connections 16000; }
    http { access_log off; keepalive_requests 100000000; ${temporary} ${server} }`,
  );
  return ['nginx', '-e', 'stderr', '-c', path];
}

/** nginx, answering `/` with 128 bytes and `/large` with 1 MiB. */
export async function startStaticOrigin(
  scope: Scope,
  moreAddresses: string[] = [],
): Promise<Server> {
  const [folder, port] = [tempFolder(scope), await freePort()];
  chmodSync(folder, 0o755);
  writeFileSync(join(folder, 'large'), Buffer.alloc(MIB, 'x'));
  const server = `server {
    listen 127.0.0.1:${port} backlog=4096;
    ${moreAddresses.map((address) => `listen ${address}:${port};`).join('\n')}
    location = / { return 200 "${'x'.repeat(128)}"; }
    location = /large { root ${folder}; sendfile on; }
  }`;
  return startServer(scope, port, nginxCommand(folder, server));
}

/** See app.js. nginx would answer an upload without reading it, and has no WebSocket. */
export async function startAppOrigin(scope: Scope): Promise<Server> {
  const port = await freePort();
  const script = fileURLToPath(new URL('app.js', import.meta.url));
  return startServer(scope, port, [process.execPath, script, `${port}`]);
}
