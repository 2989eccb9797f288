import { existsSync, readFileSync } from 'node:fs';
import { isIPv6 } from 'node:net';
import { networkInterfaces } from 'node:os';
import type { Config } from '../../../config/schema.ts';

/** The addresses of the engine's machine. */
export interface Hosts {
  /** As clients are told it. */
  readonly advertised: string;
  /** As the server and the gateways reach it. */
  readonly local: string;
}

export interface Machine {
  readonly inContainer: boolean;
  readonly outboundAddress: string;
}

const WILDCARDS = ['', '0.0.0.0', '::'];

export function chooseHosts({ server, docker }: Config, machine: Machine): Hosts {
  const specific = (host: string): string | undefined =>
    WILDCARDS.includes(host) ? undefined : host;
  const hostIp = machine.inContainer ? docker.host_ip : undefined;
  const published = docker.network_mode === 'host' ? undefined : specific(docker.publish_host);
  const configured = published ? (hostIp ?? published) : (specific(server.host) ?? hostIp);
  return {
    advertised: hostOf(server.eip) ?? configured ?? machine.outboundAddress,
    local: configured ?? '127.0.0.1',
  };
}

export function thisMachine(): Machine {
  const interfaces = networkInterfaces();
  const preferred = interfaces[defaultRouteInterface() ?? ''] ?? [];
  const outbound = [...preferred, ...Object.values(interfaces).flat()].find(
    (entry) => entry?.family === 'IPv4' && !entry.internal,
  );
  return {
    inContainer: existsSync('/.dockerenv') || existsSync('/run/.containerenv'),
    outboundAddress: outbound?.address ?? '127.0.0.1',
  };
}

/** `server.eip` also serves the proxy route's endpoints, so it may have a scheme, port and path. */
function hostOf(eip: string | undefined): string | undefined {
  if (eip === undefined || isIPv6(eip)) return eip;
  const [, bracketed, plain] = /^(?:https?:\/\/)?(?:\[([^\]]*)\]|([^:/]*))/.exec(eip) ?? [];
  return bracketed ?? plain;
}

function defaultRouteInterface(): string | undefined {
  if (!existsSync('/proc/net/route')) return undefined;
  return /^(\S+)\t00000000\t/m.exec(readFileSync('/proc/net/route', 'utf8'))?.[1];
}
