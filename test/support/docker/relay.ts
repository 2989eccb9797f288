import { once } from 'node:events';
import { createServer, request, type ServerResponse } from 'node:http';
import { join } from 'node:path';
import { pipeline } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import type { TestEngine } from '../docker.ts';
import { tempFolder, type Scope } from '../scope.ts';

export interface Call {
  /** Such as `POST /containers/create?name=sandbox-1`. */
  line: string;
  headers: Record<string, unknown>;
  body: Buffer;
  /** Hands it to the engine, even if its sender has died. Resolves when the engine has answered. */
  pass(): Promise<void>;
  answer(status: number, body: string | object): void;
  response: ServerResponse;
}

export type EngineRelay = Awaited<ReturnType<typeof startEngineRelay>>;

/** Stands in front of the real engine, to hold up, fail or cut off its calls. */
export async function startEngineRelay(scope: Scope, engine: TestEngine) {
  const path = join(tempFolder(scope), 'relay.sock');
  const url = new URL(engine.host);
  const target =
    url.protocol === 'unix:'
      ? { socketPath: url.pathname }
      : { host: url.hostname, port: url.port };

  const server = createServer(async (incoming, response) => {
    const { method, url: path, headers } = incoming;
    const body = await buffer(incoming).catch(() => undefined);
    if (body === undefined) return;
    const pass = () =>
      new Promise<void>((resolve) => {
        const outgoing = request({ ...target, method, path, headers, agent: false }, (reply) => {
          response.writeHead(reply.statusCode!, reply.headers).flushHeaders();
          pipeline(reply, response, () => {});
          resolve();
        });
        outgoing.on('error', () => response.destroy()).end(body);
      });
    const answer = (status: number, reply: string | object) =>
      void response
        .writeHead(status)
        .end(typeof reply === 'string' ? reply : JSON.stringify(reply));
    const call = { line: `${method} ${path}`, headers, body, pass, answer, response };
    if (!relay.intercept(call)) void pass();
  });

  const relay = {
    env: { DOCKER_HOST: `unix://${path}` },
    /** Returns true to keep a call from the engine. */
    intercept: (_call: Call): boolean | void => false,
    open: () => once(server.listen(path), 'listening'),
    /** To its clients, the engine is gone. */
    close: () => {
      server.close();
      server.closeAllConnections();
    },
  };
  await relay.open();
  scope.teardown(relay.close);
  return relay;
}
