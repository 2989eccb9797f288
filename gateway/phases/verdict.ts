import type { Answer, Exchange, RequestHead } from '../../shared/forward/exchange.ts';

export type { Answer, RequestHead, UpstreamFailure } from '../../shared/forward/exchange.ts';

/** Runs route, resolve, admit and note activity. Synchronous, and never throws. */
export type Decide = (head: RequestHead) => Verdict;

export type Verdict = Pass | Answer | Wait;

/** Relay the request. */
export interface Pass extends Pick<Exchange, 'target' | 'path' | 'explain' | 'done'> {
  readonly kind: 'pass';
}

/**
 * The verdict needs a look-up or a wake. Nothing has happened until `settle` is called, so a
 * transport may drop this and have another decide afresh.
 */
export interface Wait {
  readonly kind: 'wait';
  /** Never rejects. `signal` says that the client has gone; a `Pass` still needs its `done`. */
  settle(signal: AbortSignal): Promise<Pass | Answer>;
}
