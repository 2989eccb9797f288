import type { Target } from '../route.ts';

/** A request's head, whichever transport read it. Text is Latin-1, as on the wire. */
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

/** One admitted request: where it goes, and whom to tell. */
export interface Exchange {
  readonly target: Target;
  /** The path and query to send, `target.pathPrefix` included. */
  readonly path: string;
  /** Has the last word on the end-to-end headers (name, value, name, value) of the final response. */
  rewriteResponse?(headers: string[], status: number): string[];
  /** The reply to give when the sandbox fails before its response has begun. */
  explain(failure: UpstreamFailure): Answer;
  /** Called exactly once, when the exchange or tunnel is over, however it ended. */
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
