/** What a gateway knows of a sandbox. Also the wire format of the route feed, so fields only get added. */
export interface Route {
  id: string;
  state: RouteState;
  /** Host name or IP address, without brackets. Empty unless the state is `ready`. */
  address: string;
  /** Changes whenever another process may have taken the address, so pooled connections are dropped. */
  instance: string;
  /** Set when the sandbox's ports cannot be reached at `address` under their own numbers. */
  published?: PublishedPorts;
  /** Ports at `address` that belong to the control plane, on runtimes that share its network. */
  deniedPorts?: number[];
  secureAccessToken?: string;
  extendSeconds?: number;
  activeTtlSeconds?: number;
  wakeOnAccess?: boolean;
  /** Kubernetes only. */
  namespace?: string;
  /** Kubernetes only: the object's name, where it is not the id. */
  alias?: string;
}

/**
 * `suspended` is stopped (or stopping, or starting again) for idleness, and traffic may wake it.
 * `paused` was stopped by hand. `ambiguous` is one name in several namespaces.
 */
export type RouteState = 'ready' | 'starting' | 'suspended' | 'paused' | 'ended' | 'ambiguous';

export interface PublishedPorts {
  /** Sandbox port to the port at `address`. */
  ports: Record<string, number>;
  /** execd's port at `address`. It reaches every other port under `/proxy/{port}`. */
  execdPort?: number;
}

/** Where to connect for one port of one sandbox. */
export interface Target {
  host: string;
  port: number;
  /** Goes before the forwarded path. Usually empty. */
  pathPrefix: string;
  instance: string;
}

/** Returns `undefined` for a port that cannot be reached, or must not be. */
export function targetOf(route: Route, port: number): Target | undefined {
  const { address: host, instance, published } = route;
  if (published === undefined) {
    return route.deniedPorts?.includes(port) ? undefined : { host, port, pathPrefix: '', instance };
  }
  const own = published.ports[port];
  if (own !== undefined) return { host, port: own, pathPrefix: '', instance };
  if (published.execdPort === undefined) return undefined;
  return { host, port: published.execdPort, pathPrefix: `/proxy/${port}`, instance };
}

/** `host:port`, with the brackets that an IPv6 address needs. */
export function authority(host: string, port: number): string {
  return host.includes(':') ? `[${host}]:${port}` : `${host}:${port}`;
}
