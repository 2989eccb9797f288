import type { ContainerInspectInfo } from 'dockerode';
import { authority, type PublishedPorts } from '../../../../shared/route.ts';
import type { Config } from '../../../config/schema.ts';
import type { Location, Observation, Sandbox } from '../../../lifecycle/sandbox.ts';
import { CREDENTIAL_PROXY_FLAG, EGRESS_PORT } from '../../egress-env.ts';
import { BOOTSTRAP } from '../../execd-layout.ts';
import { hasSidecar, type Inspection } from '../engine/containers.ts';
import { dockerError } from '../errors.ts';
import { LABEL } from '../labels.ts';
import type { Hosts } from './hosts.ts';

export const EXECD_PORT = 44_772;
export const HTTP_PORT = 8080;

/** Sandbox port to host port. */
export type PortMap = Readonly<Record<number, number>>;

export interface NetworkSettings {
  readonly hosts: Hosts;
  /** Whether a container's own address can be reached from here. */
  readonly resolveInternal: boolean;
}

export function isUserDefined(networkMode: string): boolean {
  return !['host', 'bridge', 'none'].includes(networkMode) && !networkMode.startsWith('container:');
}

export function portsToPublish(config: Config, sandbox: Sandbox): number[] {
  const { network_mode: mode, host_ip: hostIp } = config.docker;
  const hasExecd = config.runtime.execd_image !== undefined;
  const own = hasExecd ? [EXECD_PORT, HTTP_PORT] : [HTTP_PORT];
  const sidecar = sandbox.egressToken === undefined ? [] : [EGRESS_PORT];
  if (mode !== 'bridge' && !isUserDefined(mode)) return [];
  if (!config.proxy.resolve_internal) return [...own, ...sidecar];
  // A published port would be a way around the token.
  if (sandbox.secureAccessToken !== undefined) return sidecar;
  return hasExecd || (config.server.eip ?? hostIp) !== undefined ? [...own, ...sidecar] : sidecar;
}

/** From what was asked for at create, which a stopped container keeps too. */
export function publishedPorts({ main, sidecar }: Inspection): PortMap {
  const bindings = (sidecar ?? main).HostConfig.PortBindings as
    Record<string, { HostPort?: string }[] | null> | null | undefined;
  const labelled: Record<number, string | undefined> = {
    [EXECD_PORT]: main.Config.Labels[LABEL.execdPort],
    [HTTP_PORT]: main.Config.Labels[LABEL.httpPort],
  };
  const ports: Record<number, number> = {};
  if (usesHostNetwork(main)) return ports;
  for (const port of [EXECD_PORT, HTTP_PORT, EGRESS_PORT]) {
    const hostPort = Number(bindings?.[`${port}/tcp`]?.[0]?.HostPort || labelled[port]);
    if (Number.isInteger(hostPort) && hostPort > 0 && hostPort < 65_536) ports[port] = hostPort;
  }
  return ports;
}

/** The published ports, as an observation's details keep them. */
export function recordedPorts({ details }: Observation): PortMap {
  return JSON.parse(details?.ports ?? '{}') as PortMap;
}

export function usesHostNetwork(container: ContainerInspectInfo): boolean {
  return container.HostConfig.NetworkMode === 'host';
}

export function ownAddress({ main, sidecar }: Inspection): string | undefined {
  const { NetworkSettings, HostConfig } = sidecar ?? main;
  const networks = NetworkSettings.Networks ?? {};
  return [networks[HostConfig.NetworkMode ?? ''], ...Object.values(networks)]
    .map((network) => network?.IPAddress || network?.GlobalIPv6Address)
    .find(Boolean);
}

/** Where gateways and the proxy route reach a sandbox that has been started. */
export function locate(found: Inspection, settings: NetworkSettings): Location | undefined {
  const { main } = found;
  const instance = `${main.Id.slice(0, 12)}@${main.State.StartedAt}`;
  if (usesHostNetwork(main)) {
    const address = settings.resolveInternal ? '127.0.0.1' : settings.hosts.local;
    return { address, instance, hostNetwork: true };
  }
  const ports = publishedPorts(found);
  // OpenSandbox goes through the host to a sidecar's network. A wake cannot: a published port
  // accepts connections before the app does, so nothing would show when to let the request go.
  const mayWake = Boolean(main.Config.Labels[LABEL.lifecycle]);
  if (!settings.resolveInternal || (hasSidecar(main) && EXECD_PORT in ports && !mayWake)) {
    return { address: settings.hosts.local, instance, published: throughExecd(ports) };
  }
  const address = ownAddress(found);
  if (address === undefined) return undefined;
  const hasVault = usesCredentialProxy(main.Config.Env) && main.Path === BOOTSTRAP;
  const unmapped = { [EXECD_PORT]: EXECD_PORT, [HTTP_PORT]: HTTP_PORT };
  return { address, instance, ...(hasVault && { published: throughExecd(unmapped) }) };
}

/** The sidecar's vault takes credentials over loopback only, so execd relays to its port too. */
function throughExecd(all: PortMap): PublishedPorts {
  const { [EGRESS_PORT]: _, ...ports } = all;
  const execdPort = all[EXECD_PORT];
  return execdPort === undefined ? { ports: all } : { ports, execdPort };
}

export function usesCredentialProxy(env: readonly string[] | null | undefined): boolean {
  return env?.includes(`${CREDENTIAL_PROXY_FLAG}=true`) ?? false;
}

/** What clients are given in direct mode. */
export function directEndpoint({ id, observed }: Sandbox, port: number, hosts: Hosts): string {
  const { advertised } = hosts;
  if (observed.details?.network === 'host') return authority(advertised, port);
  const { [EXECD_PORT]: execdPort, [port]: own } = recordedPorts(observed);
  if (execdPort !== undefined && (port !== HTTP_PORT || own === undefined)) {
    return `${authority(advertised, execdPort)}/proxy/${port}`;
  }
  if (own !== undefined) return authority(advertised, own);
  if (observed.details?.address !== undefined) return authority(observed.details.address, port);
  throw dockerError(
    'DOCKER::NETWORK_MODE_ENDPOINT_UNAVAILABLE',
    `Port ${port} of sandbox ${id} is not published, and its container has no address.`,
  );
}
