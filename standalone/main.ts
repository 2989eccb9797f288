#!/usr/bin/env node
import { Command, InvalidArgumentError, Option } from 'commander';
import { VERSION } from '../control-plane/api/version.ts';
import { messageOf } from '../shared/logger.ts';
import { runDemo } from './demo.ts';
import { serve } from './serve.ts';

interface Options {
  demo?: boolean;
  config?: string;
  port?: number;
  gatewayPort?: number;
}

function port(text: string): number {
  if (/^\d{1,5}$/.test(text) && Number(text) <= 65_535) return Number(text);
  throw new InvalidArgumentError('A port is a number from 0 to 65535.');
}

const { demo, config, ...ports } = new Command('opensandbox-edge')
  .description('The gateway and the control plane in one process, without Redis.')
  .version(VERSION)
  .option('--demo', 'show a sandbox being renewed, suspended and woken; keep nothing afterwards')
  .addOption(
    new Option(
      '--config <path>',
      "the server's TOML file (default: the process runtime)",
    ).conflicts('demo'),
  )
  .option('--port <port>', 'port of the lifecycle API (default: 8080)', port)
  .option('--gateway-port <port>', 'port of the gateway (default: 28888)', port)
  .exitOverride(({ exitCode }) => process.exit(exitCode === 0 ? 0 : 2))
  .parse()
  .opts<Options>();

// npm passes on a Ctrl-C that the terminal has already delivered, so a second signal means nothing.
const stopping = new AbortController();
for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(signal, () => stopping.abort());
// Nobody is left to read the output, but there is still cleaning up to do.
process.stdout.on('error', () => stopping.abort());

try {
  await (demo === true ? runDemo(ports, stopping.signal) : serve(config, ports, stopping.signal));
} catch (error) {
  console.error(messageOf(error).replace(/^/gm, 'opensandbox-edge: '));
  process.exitCode = 1;
}
process.stdout.write('', () => process.exit());
