import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { existsSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { homedir } from 'node:os';
import { join } from 'node:path';
import { confirmKeyless } from '../control-plane/cli/keyless.ts';
import { configPath, loadConfig, type LoadedConfig } from '../control-plane/config/load.ts';
import { openLog } from '../control-plane/config/log-files.ts';
import { DEFAULT_PORTS, freePort, localConfig, startEdge, type Ports } from './edge.ts';

/** Runs until `stopping`. Sandboxes outlive it, as they do the server, and the next start finds them. */
export async function serve(
  path: string | undefined,
  ports: Partial<Ports>,
  stopping: AbortSignal,
): Promise<void> {
  // Endpoints name the gateway's port, so it has to be known before either side starts.
  const gatewayPort = (ports.gatewayPort ?? DEFAULT_PORTS.gatewayPort) || (await freePort());
  const { config, warnings, keyFile }: LoadedConfig & { keyFile?: string } =
    path === undefined ? defaults(gatewayPort) : await loadConfig(configPath(path));
  config.server.port = ports.port ?? config.server.port;
  if (config.server.api_key === '') await confirmKeyless();

  const output = openLog(config.log);
  try {
    for (const warning of warnings) output.log.warn(warning);
    const edge = await startEdge(config, [`--port=${gatewayPort}`], output.log);
    output.log.info({ port: edge.controlPlane.port, gatewayPort, keyFile }, 'ready');
    if (!stopping.aborted) await once(stopping, 'abort');
    await edge.close();
  } finally {
    await output.close();
  }
}

function defaults(gatewayPort: number): LoadedConfig & { keyFile?: string } {
  const folder = join(homedir(), '.opensandbox', 'edge');
  const withKey = (key: string): LoadedConfig => ({
    config: localConfig(folder, key, { ...DEFAULT_PORTS, gatewayPort }),
    warnings: [],
  });
  const given = process.env.OPENSANDBOX_SERVER_API_KEY;
  if (given) return withKey(given);

  const keyFile = join(folder, 'api-key');
  mkdirSync(folder, { recursive: true, mode: 0o700 });
  if (!existsSync(keyFile))
    writeFileSync(keyFile, randomBytes(24).toString('hex'), { mode: 0o600 });
  return { ...withKey(readFileSync(keyFile, 'utf8').trim()), keyFile };
}
