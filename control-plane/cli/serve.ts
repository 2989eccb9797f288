import { on, EventEmitter } from 'node:events';
import { unwatchFile, watchFile } from 'node:fs';
import type { Logger } from '../../shared/logger.ts';
import { loadConfig, type LoadedConfig } from '../config/load.ts';
import { openLog } from '../config/log-files.ts';
import { confirmKeyless } from './keyless.ts';

/** Polling also sees a file that is replaced by a rename or behind a link, as editors and Kubernetes do. */
const POLL_MS = 500;

interface Running {
  readonly loaded: LoadedConfig;
  readonly log: Logger;
  close(): Promise<void>;
}

/** Runs the server until SIGTERM or SIGINT. A second signal ends it without draining. */
export async function serve(path: string, reloads: boolean): Promise<void> {
  const first = await loadConfig(path);
  if (first.config.server.api_key === '') await confirmKeyless();

  // Listening begins before the start, so that a signal during it waits its turn.
  const orders = new EventEmitter();
  const queue = on(orders, 'order');
  let signals = 0;
  for (const signal of ['SIGTERM', 'SIGINT']) {
    process.on(signal, () => (++signals > 1 ? process.exit(1) : orders.emit('order', 'stop')));
  }
  if (reloads) watchFile(path, { interval: POLL_MS }, () => orders.emit('order', 'reload'));

  let running = await start(first);
  for await (const [order] of queue) {
    if (order === 'stop') break;
    running = await reload(running, path);
  }
  unwatchFile(path);
  running.log.info('draining');
  await running.close();
}

async function start(loaded: LoadedConfig): Promise<Running> {
  const { config, warnings } = loaded;
  const output = openLog(config.log);
  const { log } = output;
  for (const warning of warnings) log.warn(warning);
  if (config.server.api_key === '') log.warn('no API key: anyone who reaches this port is let in');
  try {
    // Loaded only now, so that the other commands start quickly.
    const { startControlPlane } = await import('../control-plane.ts');
    const server = await startControlPlane(config, { log });
    log.info(
      { host: config.server.host, port: server.port, runtime: config.runtime.type },
      'listening',
    );
    return { loaded, log, close: () => server.close().finally(() => output.close()) };
  } catch (error) {
    await output.close();
    throw explainStartFailure(error, loaded);
  }
}

/** An edit that does not work leaves the server running as it was. */
async function reload(running: Running, path: string): Promise<Running> {
  let next: LoadedConfig;
  try {
    next = await loadConfig(path);
    if (next.config.server.api_key === '' && running.loaded.config.server.api_key !== '') {
      throw new Error('server.api_key can only be removed with a restart');
    }
  } catch (err) {
    running.log.error({ err }, 'the changed config is not used');
    return running;
  }
  running.log.info('the config has changed: starting afresh');
  await running.close();
  return start(next).catch(async (err: unknown) => {
    const restored = await start(running.loaded);
    restored.log.error({ err }, 'the changed config is not used');
    return restored;
  });
}

function explainStartFailure(error: unknown, { config: { server } }: LoadedConfig): unknown {
  const { syscall, code, hostname } = error as NodeJS.ErrnoException & { hostname?: string };
  if (syscall !== 'listen' && hostname !== server.host) return error;
  const mend =
    code === 'EADDRINUSE'
      ? 'Stop what uses it, or change server.port'
      : 'Change server.host or server.port';
  return new Error(`cannot listen on ${server.host}, port ${server.port} (${code}). ${mend}.`);
}
