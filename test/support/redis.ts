import { Redis } from 'ioredis';
import { freePort } from './ports.ts';
import { startProgram, type Program } from './programs.ts';
import { tempFolder, type Scope } from './scope.ts';

export interface TestRedis {
  port: number;
  dsn: string;
  /** Reconnects by itself after `kill` and `restart`. */
  client: Redis;
  kill(): Promise<unknown>;
  /** Starts it again on the same port, empty. */
  restart(): Promise<void>;
  freeze(): void;
  thaw(): void;
}

/** A real `redis-server` of the scope's own. */
export async function startRedis(scope: Scope, extraArgs: string[] = []): Promise<TestRedis> {
  const port = await freePort();
  const args = [
    '--port',
    `${port}`,
    '--bind',
    '127.0.0.1',
    '--save',
    '',
    '--dir',
    tempFolder(scope),
  ];
  let server: Program;
  const restart = async () => {
    await server?.stop('SIGKILL');
    server = startProgram(scope, 'redis-server', [...args, ...extraArgs]);
    await server.waitFor(/Ready to accept connections/);
  };
  await restart();
  const client = new Redis(port, '127.0.0.1', {
    retryStrategy: () => 50,
    maxRetriesPerRequest: null,
  });
  client.on('error', () => {});
  scope.teardown(() => client.disconnect());
  return {
    port,
    dsn: `redis://127.0.0.1:${port}/0`,
    client,
    kill: () => server.stop('SIGKILL'),
    restart,
    freeze: () => server.child.kill('SIGSTOP'),
    thaw: () => server.child.kill('SIGCONT'),
  };
}
