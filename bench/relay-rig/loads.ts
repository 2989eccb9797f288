import { execFile } from 'node:child_process';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { promisify } from 'node:util';
import autocannon from 'autocannon';
import { WebSocket } from 'ws';
import { INGRESS_TO_HEADER } from '../../shared/header-names.ts';
import { tempFolder, type Scope } from '../../test/support/scope.ts';
import { percentile } from '../report.ts';

export interface Outcome {
  requests: number;
  p50Ms: number;
  p99Ms: number;
}

/** Keeps the proxy at `port` busy. Throws if any request fails, so that failures never count. */
export type Load = (port: number, seconds: number) => Promise<Outcome>;

export interface HttpWork {
  /** Values of the routing header, taken in turn. Every proxy is sent it. */
  routes: string[];
  connections: number;
  path?: string;
  uploadBytes?: number;
  /** A new connection for each request. */
  reconnects?: boolean;
}

export function wrkLoad(scope: Scope, work: HttpWork): Load {
  const { routes, connections, path = '/', uploadBytes, reconnects } = work;
  const script = join(tempFolder(scope), 'load.lua');
  const upload = `wrk.method = "PUT"; wrk.body = string.rep("x", ${uploadBytes})`;
  const inTurn = `function request() turn = turn % #all + 1; return all[turn] end`;
  writeFileSync(
    script,
    `${uploadBytes ? upload : ''}
    ${reconnects ? 'wrk.headers["Connection"] = "close"' : ''}
    local all, turn = {}, 0
    function init()
      for i, route in ipairs({"${routes.join('", "')}"}) do
        wrk.headers["${INGRESS_TO_HEADER}"] = route
        all[i] = wrk.format()
      end
    end
    ${routes.length > 1 ? inTurn : ''}
    function done(summary, latency)
      local e = summary.errors
      print(string.format("RESULT %d %d %d %d", summary.requests, latency:percentile(50),
        latency:percentile(99), e.connect + e.read + e.write + e.status + e.timeout))
    end`,
  );
  return async (port, seconds) => {
    const args = ['-t1', `-c${connections}`, `-d${seconds}s`, '--timeout=30s', '-s', script];
    const { stdout } = await promisify(execFile)('wrk', [
      ...args,
      `http://127.0.0.1:${port}${path}`,
    ]);
    const [requests, p50, p99, failures] = stdout.split('RESULT ')[1].split(' ').map(Number);
    if (failures > 0) throw new Error(`requests failed:\n${stdout}`);
    return { requests, p50Ms: p50 / 1000, p99Ms: p99 / 1000 };
  };
}

export function autocannonLoad(route: string, connections: number): Load {
  return async (port, duration) => {
    const headers = { [INGRESS_TO_HEADER]: route };
    const result = await autocannon({
      url: `http://127.0.0.1:${port}`,
      connections,
      duration,
      headers,
    });
    if (result.errors + result.non2xx > 0) throw new Error('requests failed under autocannon');
    return { requests: result['2xx'], p50Ms: result.latency.p50, p99Ms: result.latency.p99 };
  };
}

export async function openWebSocket(port: number, route: string): Promise<WebSocket> {
  const socket = new WebSocket(`ws://127.0.0.1:${port}`, {
    headers: { [INGRESS_TO_HEADER]: route },
  });
  await once(socket, 'open');
  return socket;
}

/** Each connection sends 128 bytes, and again when they come back. */
export function echoLoad(route: string, connections: number): Load {
  const message = Buffer.alloc(128);
  return async (port, seconds) => {
    const opening = Array.from({ length: connections }, () => openWebSocket(port, route));
    const sockets = await Promise.all(opening);
    const times: number[] = [];
    for (const socket of sockets) {
      let sent = performance.now();
      socket.send(message);
      socket.on('message', () => {
        times.push(performance.now() - sent);
        sent = performance.now();
        socket.send(message);
      });
    }
    await sleep(seconds * 1000);
    if (sockets.some((socket) => socket.readyState !== WebSocket.OPEN)) {
      throw new Error('a WebSocket closed under load');
    }
    for (const socket of sockets) socket.removeAllListeners('message').terminate();
    return {
      requests: times.length,
      p50Ms: percentile(times, 0.5),
      p99Ms: percentile(times, 0.99),
    };
  };
}
