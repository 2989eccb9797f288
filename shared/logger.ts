import { pino, type DestinationStream, type Level, type Logger } from 'pino';

export type { Logger };

/** Go's and Python's names for the levels, so that existing flags and files keep their meaning. */
const LEVELS = new Map<string, Level | 'silent'>([
  ['trace', 'trace'],
  ['debug', 'debug'],
  ['warn', 'warn'],
  ['warning', 'warn'],
  ['error', 'error'],
  ['fatal', 'fatal'],
  ['critical', 'fatal'],
  ['silent', 'silent'],
]);

/** JSON lines, to standard output by default. An unknown level means `info`, as in OpenSandbox. */
export function createLogger(level: string, destination?: DestinationStream): Logger {
  return pino(
    {
      level: LEVELS.get(level.toLowerCase()) ?? 'info',
      base: { pid: process.pid },
      timestamp: pino.stdTimeFunctions.isoTime,
      formatters: { level: (label) => ({ level: label }) },
      // Client libraries hang whole requests on their errors, credentials included.
      serializers: { err: messageOf },
    },
    destination,
  );
}

export function messageOf(error: unknown): string {
  if (!(error instanceof Error)) return String(error);
  // A failed connection to a name with several addresses has no message of its own.
  if (error instanceof AggregateError && error.message === '') return messageOf(error.errors[0]);
  return error.message;
}
