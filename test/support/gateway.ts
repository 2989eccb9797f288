import { renameSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { startCommand, type Program } from './programs.ts';
import { tempFolder, type Scope } from './scope.ts';

export interface TestGateway extends Program {
  port: number;
  adminPort: number;
  /** `http://127.0.0.1:{port}` */
  url: string;
  /** One sample, named without its prefix: `routes`, or `requests_total{status_class="2xx"}`. */
  metric(sample: string): Promise<number>;
}

/**
 * The real command, on free loopback ports with one worker, once it listens. `args` come last, so
 * they override all of that. They must leave the log level at `info` or below.
 */
export async function startGateway(
  scope: Scope,
  args: string[],
  env: NodeJS.ProcessEnv = {},
): Promise<TestGateway> {
  const defaults = ['--host=127.0.0.1', '--port=0', '--admin-port=0', '--workers=1'];
  const program = startCommand(scope, 'gateway', [...defaults, ...args], { env });
  const outcome = await program.waitFor(/^(\{.*"msg":"listening"\})$|^opensandbox-ingress: .*/m);
  if (outcome[1] === undefined) throw new Error(outcome[0]);
  const { port, adminPort } = JSON.parse(outcome[1]);
  return {
    ...program,
    port,
    adminPort,
    url: `http://127.0.0.1:${port}`,
    metric: (sample) => readMetric(adminPort, sample),
  };
}

export async function readMetric(adminPort: number, sample: string): Promise<number> {
  const text = await (await fetch(`http://127.0.0.1:${adminPort}/metrics`)).text();
  const line = text.split('\n').find((line) => line.startsWith(`opensandbox_ingress_${sample} `));
  if (line === undefined) throw new Error(`no sample ${sample} in:\n${text}`);
  return Number(line.split(' ').at(-1));
}

export interface FileSandbox {
  id: string;
  /** 127.0.0.1 by default. */
  address?: string;
  secureAccessToken?: string;
}

/** A routes file, and the flags that make a gateway read it. */
export function routesFile(scope: Scope, sandboxes: FileSandbox[]) {
  const path = join(tempFolder(scope), 'routes.json');
  const write = (next: FileSandbox[]) => {
    const complete = next.map((sandbox) => ({ address: '127.0.0.1', ...sandbox }));
    writeFileSync(`${path}.new`, JSON.stringify({ sandboxes: complete }));
    renameSync(`${path}.new`, path);
  };
  write(sandboxes);
  return { path, write, args: ['--provider-type=file', `--provider-file=${path}`] };
}
