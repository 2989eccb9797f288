import type { Route, RouteState } from '../../shared/route.ts';
import type { SandboxStore } from '../store/sandbox-store.ts';
import type { Sandbox } from './sandbox.ts';
import type { RouteSource } from './service.ts';
import { statusOf } from './status.ts';

export function routeOf(sandbox: Sandbox, deniedPorts: number[]): Route {
  const { id, extendMs, idlePolicy, secureAccessToken, observed } = sandbox;
  const state = routeStateOf(sandbox);
  const location = state === 'ready' ? observed.location : undefined;
  return {
    id,
    state,
    address: location?.address ?? '',
    instance: location?.instance ?? '',
    published: location?.published,
    deniedPorts: location?.hostNetwork === true ? deniedPorts : undefined,
    secureAccessToken,
    extendSeconds: extendMs === undefined ? undefined : extendMs / 1000,
    activeTtlSeconds: idlePolicy?.activeTTLSeconds,
    wakeOnAccess: idlePolicy?.wakeOnAccess,
  };
}

function routeStateOf(sandbox: Sandbox): RouteState {
  const { state } = statusOf(sandbox);
  if (state === 'Stopping' || state === 'Terminated' || state === 'Failed') return 'ended';
  if (state === 'Running' && sandbox.observed.location !== undefined) return 'ready';
  if (sandbox.hold?.by === 'idle') return 'suspended';
  return state === 'Pausing' || state === 'Paused' ? 'paused' : 'starting';
}

type Listener = (id: string, route: Route | undefined) => void;

/** The routes of the stored sandboxes. Renewals and activity alter none, so gateways never hear of them. */
export class Routes implements RouteSource {
  readonly #store: SandboxStore;
  readonly #routes = new Map<string, Route>();
  readonly #listeners = new Set<Listener>();
  #deniedPorts: number[] = [];

  constructor(store: SandboxStore) {
    this.#store = store;
    this.deny([]);
    store.subscribe((id, sandbox) => this.#update(id, sandbox));
  }

  /** Sets the ports that no route on the host's own network may lead to. */
  deny(ports: number[]): void {
    this.#deniedPorts = ports;
    for (const sandbox of this.#store.all()) this.#update(sandbox.id, sandbox);
  }

  peek(id: string): Route | undefined {
    return this.#routes.get(id);
  }

  all(): Iterable<Route> {
    return this.#routes.values();
  }

  async lookup(ids: readonly string[]): Promise<Route[]> {
    await this.#store.refresh();
    return ids.flatMap((id) => this.#routes.get(id) ?? []);
  }

  subscribe(listener: Listener): () => void {
    this.#listeners.add(listener);
    return () => this.#listeners.delete(listener);
  }

  #update(id: string, sandbox: Sandbox | undefined): void {
    const route = sandbox && routeOf(sandbox, this.#deniedPorts);
    if (JSON.stringify(route) === JSON.stringify(this.#routes.get(id))) return;
    if (route === undefined) this.#routes.delete(id);
    else this.#routes.set(id, route);
    for (const listener of this.#listeners) listener(id, route);
  }
}
