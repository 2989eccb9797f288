import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { routesFile } from '../../test/support/gateway.ts';
import { freePort } from '../../test/support/ports.ts';
import { commandLine, findProgram } from '../../test/support/programs.ts';
import { tempFolder, type Scope } from '../../test/support/scope.ts';
import { nginxCommand } from './origins.ts';
import { reserveProxyCore, startServer, type Server } from './processes.ts';

// Every proxy has one core, keeps its connections to the origin, adds X-Forwarded-For, logs no
// request, and streams bodies.

const beside = (file: string) => fileURLToPath(new URL(file, import.meta.url));

function startPinned(scope: Scope, port: number, command: string[], env?: NodeJS.ProcessEnv) {
  const [program, ...args] = command;
  const pinned = ['taskset', '-c', `${reserveProxyCore()}`, findProgram(program) ?? program];
  return startServer(scope, port, [...pinned, ...args], env);
}

export async function startHaproxy(
  scope: Scope,
  originPort: number,
  addresses = ['127.0.0.1'],
): Promise<Server> {
  const servers = addresses.map((address, i) => `server origin${i} ${address}:${originPort}`);
  const [path, port] = [join(tempFolder(scope), 'haproxy.cfg'), await freePort()];
  writeFileSync(
    path,
    `global
      nbthread 1
      maxconn 4000
    listen relay
      mode http
      bind 127.0.0.1:${port}
      timeout connect 5s
      timeout client 75s
      timeout server 75s
      option forwardfor
      http-reuse always
      ${servers.join('\n')}\n`,
  );
  return startPinned(scope, port, ['haproxy', '-db', '-f', path]);
}

export async function startNginx(scope: Scope, originPort: number): Promise<Server> {
  const port = await freePort();
  const server = `
    upstream origin { server 127.0.0.1:${originPort}; keepalive 128; keepalive_requests 100000000; }
    server {
      listen 127.0.0.1:${port};
      location / {
        proxy_pass http://origin;
        proxy_http_version 1.1;
        proxy_set_header Connection "";
        proxy_set_header X-Forwarded-For $proxy_add_x_forwarded_for;
      }
    }`;
  return startPinned(scope, port, nginxCommand(tempFolder(scope), server));
}

export async function startCaddy(scope: Scope, originPort: number): Promise<Server> {
  const [folder, port] = [tempFolder(scope), await freePort()];
  const handler = {
    handler: 'reverse_proxy',
    upstreams: [{ dial: `127.0.0.1:${originPort}` }],
    transport: {
      protocol: 'http',
      compression: false,
      keep_alive: { max_idle_conns_per_host: 128 },
    },
  };
  const relay = { listen: [`127.0.0.1:${port}`], routes: [{ handle: [handler] }] };
  const config = { admin: { disabled: true }, apps: { http: { servers: { relay } } } };
  writeFileSync(join(folder, 'caddy.json'), JSON.stringify(config));
  return startPinned(scope, port, ['caddy', 'run', '--config', join(folder, 'caddy.json')], {
    XDG_CONFIG_HOME: folder,
    XDG_DATA_HOME: folder,
  });
}

export async function startPlainProxy(scope: Scope, originPort: number): Promise<Server> {
  const port = await freePort();
  const command = [process.execPath, beside('plain-proxy.js'), `${port}`, `${originPort}`];
  return startPinned(scope, port, command);
}

/** As long as a real id. */
export const sandboxId = (index: number) =>
  `00000000-0000-4000-8000-${`${index}`.padStart(12, '0')}`;

export const routeTo = (index: number, origin: { port: number }) =>
  `${sandboxId(index)}-${origin.port}`;

export interface OursOptions {
  /** Intents are on if this is given. */
  redisDsn?: string;
  routes?: number;
  idOf?: (index: number) => string;
  /** 127.0.0.1 by default. */
  addressOf?: (index: number) => string;
  args?: string[];
}

export interface Ours extends Server {
  /** Live heap and buffers, after a full collection. */
  heapBytes(): Promise<number>;
}

/** The built `opensandbox-ingress`, with one worker. */
export async function startOurs(scope: Scope, options: OursOptions): Promise<Ours> {
  const {
    redisDsn,
    routes = 1,
    idOf = sandboxId,
    addressOf = () => '127.0.0.1',
    args = [],
  } = options;
  const port = await freePort();
  const sandboxes = Array.from({ length: routes }, (_, index) => ({
    id: idOf(index),
    address: addressOf(index),
  }));
  const server = await startPinned(scope, port, [
    ...[process.execPath, '--expose-gc', `--import=${beside('heap-probe.js')}`],
    ...[...commandLine('gateway'), '--host=127.0.0.1', `--port=${port}`, '--workers=1'],
    ...routesFile(scope, sandboxes).args,
    ...(redisDsn ? ['--renew-intent-enabled', `--renew-intent-redis-dsn=${redisDsn}`] : []),
    ...args,
  ]);
  let probes = 0;
  const heapBytes = async () => {
    server.child.kill('SIGUSR2');
    return Number((await server.waitFor(new RegExp(`probe ${++probes}: (\\d+);`)))[1]);
  };
  return { ...server, heapBytes };
}
