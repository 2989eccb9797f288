import { destination, multistream } from 'pino';
import { createLogger, type Logger } from '../../shared/logger.ts';
import type { LoggingOptions } from '../options.ts';

const DESCRIPTORS = new Map([
  ['stdout', 1],
  ['stderr', 2],
]);

/** Every process appends to the same outputs. Throws if a file cannot be opened. */
export function openLog({ level, outputs }: LoggingOptions): Logger {
  const streams = outputs.map((output) => ({
    level: 'trace' as const,
    // A full disk costs log lines, never the gateway.
    stream: destination({
      dest: DESCRIPTORS.get(output) ?? output,
      mkdir: true,
      sync: true,
      maxLength: 2 ** 20,
    }).on('error', () => {}),
  }));
  return createLogger(level, multistream(streams));
}
