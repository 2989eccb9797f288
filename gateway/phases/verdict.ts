import type { Target } from '../../shared/route.ts';

/** A request as the phases see it, whichever transport read it. Text is Latin-1, as on the wire. */
export interface RequestHead {
  method: string;
  /** Origin form (`/path?query`) or `*`. Transports turn absolute form and `:authority` into `Host`. */
  url: string;
  /** Name, value, name, value, as received. */
  rawHeaders: string[];
  /** Address of the connection's other end. */
  peer: string;
  tls: boolean;
}

/** Runs route, resolve, admit and note activity. Synchronous, and never throws. */
export type Decide = (head: RequestHead) => Verdict;

export type Verdict = Pass | Answer | Wait;

/** Relay the request. */
export interface Pass {
  readonly kind: 'pass';
  readonly target: Target;
  /** The path and query to send, `target.pathPrefix` included. */
  readonly path: string;
  /** The reply to give when the sandbox fails before its response has begun. */
  explain(failure: UpstreamFailure): Answer;
  /** Call exactly once, when the exchange or tunnel is over, however it ended. */
  done(): void;
}

export type UpstreamFailure = 'refused' | 'timeout' | 'reset' | 'bad-response' | 'loop';

/** Reply without troubling a sandbox. The transport adds the framing headers. */
export interface Answer {
  readonly kind: 'answer';
  readonly status: number;
  /** Name, value, name, value. */
  readonly headers: readonly string[];
  /** Sent as UTF-8. */
  readonly body: string;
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
