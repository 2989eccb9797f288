import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { parse, stringify } from 'smol-toml';
import { request } from 'undici';
import { isJsonObject, type JsonObject } from '../../shared/json.ts';
import { killProcessSandboxes } from './process-sandboxes.ts';
import { freePort } from './ports.ts';
import { startCommand, type Program } from './programs.ts';
import { tempFolder, type Scope } from './scope.ts';

export const API_KEY = 'test-api-key';

export interface ServerOptions {
  /** Merged over the defaults: process runtime, loopback, `API_KEY`, short minimum times. */
  toml?: string;
  /** Another server's `folder`, to be its replica. Also the server's `HOME`. */
  folder?: string;
  env?: Record<string, string>;
}

export type TestServer = Awaited<ReturnType<typeof startServer>>;

/** The real `opensandbox-server`. Process sandboxes that a test leaves behind are killed after it. */
export async function startServer(scope: Scope, options: ServerOptions = {}) {
  const folder = options.folder ?? tempFolder(scope);
  scope.teardown(() => killProcessSandboxes(join(folder, 'sandboxes')));
  const port = await freePort();
  const defaults = {
    server: { host: '127.0.0.1', port, api_key: API_KEY },
    runtime: { type: 'process' },
    store: { path: join(folder, 'store.db') },
    limits: { min_timeout_seconds: 1, min_extend_seconds: 1, min_idle_ttl_seconds: 1 },
  };
  const configPath = join(folder, `server-${port}.toml`);
  writeFileSync(configPath, stringify(merge(defaults, parse(options.toml ?? ''))));

  let program: Program;
  /** Kills the server if it runs, and starts it again on the same port and files. */
  const restart = async () => {
    await program?.stop('SIGKILL');
    const env = { HOME: folder, ...options.env };
    program = startCommand(scope, 'control-plane', ['--config', configPath], { env });
    await program.waitFor(/"msg":"listening"/, 60_000);
  };
  await restart();

  const url = `http://127.0.0.1:${port}`;
  /** Calls the API with the key. `body` is parsed if it is JSON. */
  const call = async (method: string, path: string, body?: unknown, headers = {}) => {
    const reply = await request(url + path, {
      method,
      headers: {
        'open-sandbox-api-key': API_KEY,
        ...(body !== undefined && { 'content-type': 'application/json' }),
        ...headers,
      },
      body: body === undefined ? undefined : JSON.stringify(body),
    });
    const text = await reply.body.text();
    const isJson = text !== '' && `${reply.headers['content-type']}`.includes('json');
    return {
      status: reply.statusCode,
      headers: reply.headers,
      body: isJson ? JSON.parse(text) : text,
    };
  };
  const expect = async (status: number, ...args: Parameters<typeof call>) => {
    const reply = await call(...args);
    if (reply.status === status) return reply.body;
    throw new Error(`${args[0]} ${args[1]}: ${reply.status} ${JSON.stringify(reply.body)}`);
  };

  return {
    port,
    url,
    folder,
    configPath,
    get program() {
      return program;
    },
    restart,
    call,
    /** Creates a sandbox that only sleeps, unless `fields` say otherwise, and returns the reply. */
    create: (fields = {}) =>
      expect(202, 'POST', '/v1/sandboxes', {
        image: { uri: 'unused' },
        entrypoint: ['sleep', '3600'],
        resourceLimits: {},
        ...fields,
      }),
    get: (id: string) => expect(200, 'GET', `/v1/sandboxes/${id}`),
    /** The sandbox's state, or `gone`. */
    state: async (id: string): Promise<string> => {
      const { status, body } = await call('GET', `/v1/sandboxes/${id}`);
      return status === 404 ? 'gone' : (body.status?.state ?? body.code);
    },
    history: async (id: string): Promise<{ at: string; type: string; cause?: string }[]> =>
      (await expect(200, 'GET', `/v1/sandboxes/${id}/history`)).items,
    /** The sum of the series whose name and labels begin with `opensandbox_server_${series}`. */
    metric: async (series: string): Promise<number> =>
      ((await expect(200, 'GET', '/metrics')) as string)
        .split('\n')
        .filter((line) => line.startsWith(`opensandbox_server_${series}`))
        .reduce((sum, line) => sum + Number(line.split(' ').at(-1)), 0),
  };
}

/** TOML that turns renewal on, through Redis if a DSN is given. */
export function renewalToml(dsn: string | undefined, minIntervalSeconds = 1): string {
  const redis = dsn === undefined ? '' : `redis.enabled = true\nredis.dsn = "${dsn}"\n`;
  return `\n[renew_intent]\nenabled = true\nmin_interval_seconds = ${minIntervalSeconds}\n${redis}`;
}

function merge(base: JsonObject, over: JsonObject): JsonObject {
  const merged = { ...base };
  for (const [key, value] of Object.entries(over)) {
    merged[key] = isJsonObject(value) && isJsonObject(base[key]) ? merge(base[key], value) : value;
  }
  return merged;
}
