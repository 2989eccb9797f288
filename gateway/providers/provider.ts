import type { Route } from '../../shared/route.ts';

/** Supplies routes. Only the primary process runs one. */
export interface Provider {
  /**
   * Resolves after the first `replace`, and retries an absent source until then. Rejects only for
   * what waiting cannot mend. From then on it keeps `sink` current, and leaves it be in an outage.
   */
  start(sink: RouteSink): Promise<void>;
  /**
   * Resolves once `sink` has what the source knew of these ids when the call began. The caller
   * batches and paces calls, so a flood of unknown ids costs the source a fixed rate.
   */
  catchUp?(ids: readonly string[]): Promise<void>;
  /** Milliseconds for which the source has been out of touch; 0 while it is followed. */
  staleness(): number;
  close(): Promise<void>;
}

export interface RouteSink {
  replace(routes: Iterable<Route>): void;
  put(route: Route): void;
  delete(id: string): void;
}
