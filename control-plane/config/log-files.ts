import { closeSync, mkdirSync, openSync } from 'node:fs';
import { basename, dirname, resolve } from 'node:path';
import { createStream } from 'rotating-file-stream';
import { createLogger, messageOf, type Logger } from '../../shared/logger.ts';
import { ConfigError } from './problem.ts';
import type { Config } from './schema.ts';

export interface OpenLog {
  readonly log: Logger;
  /** Resolves once every line is in its file. */
  close(): Promise<void>;
}

/** One of the two logs of `[log]`: standard output, or a file that rotates by size. Throws `ConfigError`. */
export function openLog(
  settings: Config['log'],
  key: 'file_path' | 'access_file_path' = 'file_path',
): OpenLog {
  if (!settings.file_enabled)
    return { log: createLogger(settings.level), close: () => Promise.resolve() };

  const path = resolve(settings[key]);
  try {
    // The stream opens its file later, when a failure could no longer stop the start.
    mkdirSync(dirname(path), { recursive: true });
    closeSync(openSync(path, 'a'));
  } catch (error) {
    throw new ConfigError(
      `log.${key} cannot be written (${messageOf(error)}). Name another file, or set log.file_enabled = false.`,
    );
  }
  const { file_backup_count: rotate, file_max_bytes: bytes } = settings;
  const file = createStream(
    (index) => (index ? `${basename(path)}.${String(index)}` : basename(path)),
    {
      path: dirname(path),
      ...(rotate > 0 && { rotate, size: `${bytes}B` }),
    },
  );
  file.on('error', (error) =>
    console.error(`${path} failed, so the log goes on here: ${error.message}`),
  );
  const destination = {
    write: (line: string) => (file.writable ? file : process.stdout).write(line),
  };
  return {
    log: createLogger(settings.level, destination),
    close: () => new Promise((done) => file.end(done)),
  };
}
