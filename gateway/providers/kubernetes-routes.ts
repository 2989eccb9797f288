import { PolicyError } from '../../shared/idle-policy.ts';
import { objectNames, sandboxIdOf } from '../../shared/kubernetes/names.ts';
import type { Workload } from '../../shared/kubernetes/objects.ts';
import type { WorkloadProvider } from '../../shared/kubernetes/resources.ts';
import {
  extendSecondsOf,
  holdOf,
  idlePolicyOf,
  secureAccessTokenOf,
  type StoredHold,
} from '../../shared/kubernetes/workload-policy.ts';
import { workloadStatus, type WorkloadStatus } from '../../shared/kubernetes/workload-state.ts';
import type { Route, RouteState } from '../../shared/route.ts';

/** The server sets the real floor. Reporting activity for a policy that it refuses does no harm. */
const MIN_TTL_SECONDS = 1;

export function routeOf(provider: WorkloadProvider, object: Workload): Route {
  const { metadata } = object;
  const id = sandboxIdOf(metadata);
  const status = workloadStatus(provider, object);
  const state = routeState(status, holdOf(metadata));
  const location = state === 'ready' ? status.location : undefined;
  const stored = idlePolicyOf(object, MIN_TTL_SECONDS);
  const policy = stored instanceof PolicyError ? undefined : stored;
  return {
    id,
    state,
    address: location?.address ?? '',
    instance: location?.instance ?? '',
    secureAccessToken: secureAccessTokenOf(metadata),
    extendSeconds: extendSecondsOf(metadata),
    activeTtlSeconds: policy?.activeTTLSeconds,
    wakeOnAccess: policy?.wakeOnAccess,
    namespace: metadata.namespace,
    alias: metadata.name === id ? undefined : metadata.name,
  };
}

/** A hold counts from the moment it is written, while the pod may still look ready. */
function routeState({ state, location }: WorkloadStatus, hold: StoredHold | undefined): RouteState {
  if (state === 'Stopping' || state === 'Terminated') return 'ended';
  if (location !== undefined && (hold === undefined || hold.resume === 'started')) return 'ready';
  if (state === 'Failed') return 'ended';
  if (hold?.by === 'idle') return 'suspended';
  if (hold !== undefined) return hold.resume === undefined ? 'paused' : 'starting';
  return state === 'Pausing' || state === 'Paused' ? 'paused' : 'starting';
}

/** Each object's own route, by name, from which follows the one route that an id has. */
export class NameIndex {
  readonly #byName = new Map<string, readonly Route[]>();

  /** Takes one object's change. Returns the ids whose route may have changed with it. */
  update(next: Route | undefined, previous: Route | undefined): Set<string> {
    const changed = next ?? previous;
    if (changed === undefined) return new Set();
    const name = nameOf(changed);
    const before = this.#byName.get(name) ?? [];
    const after = [...before.filter((route) => route !== previous), ...(next ? [next] : [])];
    if (after.length === 0) this.#byName.delete(name);
    else this.#byName.set(name, after);
    return new Set([...before, ...after].map(({ id }) => id));
  }

  /** Clients name no namespace, so a name that several have belongs to none of them. */
  route(id: string): Route | undefined {
    for (const name of objectNames(id)) {
      const namesakes = this.#byName.get(name) ?? [];
      const own = namesakes.find((route) => route.id === id);
      if (own === undefined) continue;
      if (namesakes.length === 1) return own;
      return { id, state: 'ambiguous', address: '', instance: '', alias: own.alias };
    }
    return undefined;
  }

  *routes(): Generator<Route> {
    const ids = new Set([...this.#byName.values()].flat().map(({ id }) => id));
    for (const id of ids) {
      const route = this.route(id);
      if (route !== undefined) yield route;
    }
  }
}

export function nameOf({ alias, id }: Route): string {
  return alias ?? id;
}
