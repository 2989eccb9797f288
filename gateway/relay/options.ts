import { DEFAULT_FORWARD_LIMITS, type ForwardLimits } from '../../shared/forward/limits.ts';
import type { Logger } from '../../shared/logger.ts';
import type { Decide, Pass, RequestHead } from '../phases/verdict.ts';

export interface ListenerLimits extends ForwardLimits {
  /** For a client to send a request's head, or to finish its TLS handshake. */
  headTimeoutMs: number;
  /** For a client connection with no request on it. */
  idleTimeoutMs: number;
  /** Client connections of this listener. */
  maxConnections: number;
  /** Open streams on one HTTP/2 connection. */
  http2MaxStreams: number;
  /** Streams that one HTTP/2 connection may cancel in ten seconds. */
  http2MaxResets: number;
}

export const DEFAULT_LIMITS: Readonly<ListenerLimits> = {
  ...DEFAULT_FORWARD_LIMITS,
  headTimeoutMs: 30_000,
  idleTimeoutMs: 75_000,
  maxConnections: 65_536,
  http2MaxStreams: 256,
  http2MaxResets: 1000,
};

/**
 * Called once a request: when its response ends, or its tunnel opens (101). The status is 499 if
 * the client left before any response. `head` is missing if the request could not be read, and
 * `pass` if no sandbox was tried.
 */
export type Observer = (
  status: number,
  durationMs: number,
  head: RequestHead | undefined,
  pass: Pass | undefined,
) => void;

export interface ListenerOptions {
  /** All interfaces by default. */
  host?: string | undefined;
  port: number;
  decide: Decide;
  /** `auto`, the default, takes the fast lane where it can. */
  relay?: 'auto' | 'standard';
  /** Paths of PEM files, which are read again when they change. */
  tls?: { cert: string; key: string } | undefined;
  limits?: Partial<ListenerLimits>;
  /** Addresses and CIDR ranges. */
  trustedProxies?: readonly string[];
  /** Ports of this host, besides the listener's own, that no route may lead to. */
  ownPorts?: readonly number[];
  log: Logger;
  observe?: Observer | undefined;
}
