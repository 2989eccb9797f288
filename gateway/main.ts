#!/usr/bin/env node
import { once } from 'node:events';
import { messageOf } from '../shared/logger.ts';
import { parseFlags, UsageExit } from './flags/parse.ts';
import { startGateway } from './gateway.ts';
import { openLog } from './telemetry/log.ts';

const stopping = new AbortController();
const stopped = once(stopping.signal, 'abort');
process.on('SIGTERM', () => stopping.abort());
// A second Ctrl-C ends the process without waiting for the drain.
process.once('SIGINT', () => stopping.abort());

async function run(): Promise<void> {
  const options = parseFlags(process.argv.slice(2), process.env);
  const log = openLog(options.logging);
  const gateway = await startGateway(options, { log, signal: stopping.signal });
  await stopped;
  log.info('draining');
  await gateway.close();
  log.info('stopped');
}

function exit(code: number, text = ''): void {
  (code === 0 ? process.stdout : process.stderr).write(text, () => process.exit(code));
}

try {
  await run();
  exit(0);
} catch (error) {
  const code = error instanceof UsageExit ? error.exitCode : 1;
  if (error === stopping.signal.reason) exit(0);
  else exit(code, `${code === 0 ? '' : 'opensandbox-ingress: '}${messageOf(error)}\n`);
}
