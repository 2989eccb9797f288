import { accessSync, constants } from 'node:fs';
import type { Logger } from '../../../shared/logger.ts';
import type { Config } from '../../config/schema.ts';
import { checkSqliteStore, openSqliteStores } from '../../store/sqlite.ts';
import type { Backend, Finding } from '../backend.ts';
import { SHELL } from './process-group.ts';
import { ProcessRuntime } from './runtime.ts';

export function openBackend(config: Config, log: Logger): Promise<Backend> {
  const shell = checkShell();
  if (!shell.ok) throw new Error(`${shell.detail}. ${shell.mend}`);
  const { store, history, close } = openSqliteStores(config.store.path, log);
  log.warn(
    'the process runtime isolates nothing and enforces no resourceLimits: run trusted code only',
  );
  return Promise.resolve({
    runtime: new ProcessRuntime(config.process.root),
    store,
    history,
    close,
  });
}

export function checkBackend(config: Config): Promise<Finding[]> {
  return Promise.resolve([checkShell(), checkSqliteStore(config.store.path)]);
}

function checkShell(): Finding {
  const subject = 'process runtime';
  try {
    accessSync(SHELL, constants.X_OK);
    return { subject, ok: true, detail: `${SHELL} is there` };
  } catch {
    const mend = 'Use Linux, macOS or WSL, or set runtime.type = "docker".';
    return { subject, ok: false, detail: `The process runtime needs ${SHELL}`, mend };
  }
}
