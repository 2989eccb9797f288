import { isDeepStrictEqual } from 'node:util';
import { objectNames } from '../../shared/kubernetes/names.ts';
import type { Route } from '../../shared/route.ts';
import type { RouteSink } from '../providers/provider.ts';

/** A sandbox's place in the table. It outlives changes of its route. */
export interface Entry {
  route: Route;
  /** Requests and streams that this process has open to it. */
  open: number;
}

/** `route` is missing after a deletion, and `previous` for a new sandbox. */
export type RouteListener = (
  id: string,
  route: Route | undefined,
  previous: Route | undefined,
) => void;

/** Every route, in memory. Each process has its own copy. */
export class RouteTable implements RouteSink {
  /** Whether an id may also be found under the names that Kubernetes objects are given. */
  readonly byObjectName: boolean;
  readonly #entries = new Map<string, Entry>();
  readonly #aliases = new Map<string, Entry>();
  readonly #listeners: RouteListener[] = [];

  constructor(byObjectName = false) {
    this.byObjectName = byObjectName;
  }

  get size(): number {
    return this.#entries.size;
  }

  find(id: string): Entry | undefined {
    const entry = this.#entries.get(id);
    if (entry !== undefined || !this.byObjectName) return entry;
    for (const name of objectNames(id)) {
      const named = this.#entries.get(name) ?? this.#aliases.get(name);
      if (named !== undefined) return named;
    }
    return undefined;
  }

  routes(): Route[] {
    return Array.from(this.#entries.values(), ({ route }) => route);
  }

  /** The listener hears only of real changes, after the table has them. */
  subscribe(listener: RouteListener): void {
    this.#listeners.push(listener);
  }

  replace(routes: Iterable<Route>): void {
    const kept = new Set<string>();
    for (const route of routes) {
      kept.add(route.id);
      this.put(route);
    }
    for (const id of this.#entries.keys()) if (!kept.has(id)) this.delete(id);
  }

  put(route: Route): void {
    let entry = this.#entries.get(route.id);
    const previous = entry?.route;
    if (entry === undefined) {
      entry = { route, open: 0 };
      this.#entries.set(route.id, entry);
    } else {
      if (isDeepStrictEqual(route, previous)) return;
      this.#dropAlias(entry);
      entry.route = route;
    }
    if (route.alias !== undefined) this.#aliases.set(route.alias, entry);
    for (const listener of this.#listeners) listener(route.id, route, previous);
  }

  delete(id: string): void {
    const entry = this.#entries.get(id);
    if (entry === undefined) return;
    this.#entries.delete(id);
    this.#dropAlias(entry);
    for (const listener of this.#listeners) listener(id, undefined, entry.route);
  }

  #dropAlias(entry: Entry): void {
    const { alias } = entry.route;
    if (alias !== undefined && this.#aliases.get(alias) === entry) this.#aliases.delete(alias);
  }
}
