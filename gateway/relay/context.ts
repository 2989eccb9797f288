import { performance } from 'node:perf_hooks';
import { textAnswer } from '../../shared/answers.ts';
import type { OwnListeners } from '../../shared/forward/connector.ts';
import type { Answer } from '../../shared/forward/exchange.ts';
import type { Forwarder } from '../../shared/forward/forwarder.ts';
import type { Refusal } from '../../shared/forward/request.ts';
import type { Logger } from '../../shared/logger.ts';
import type { Decide } from '../phases/verdict.ts';
import type { ListenerLimits, Observer } from './options.ts';

/** What every connection of one listener shares. */
export interface RelayContext {
  readonly decide: Decide;
  readonly forwarder: Forwarder;
  readonly limits: ListenerLimits;
  readonly own: OwnListeners;
  readonly log: Logger;
  readonly observe: Observer | undefined;
  draining: boolean;
}

/** A client connection that is not a tunnel, as the listener's one timer sees it. */
export interface Swept {
  sweep(now: number): void;
}

/** nginx's status for a client that left before its response. It is observed, never sent. */
export const CLIENT_LEFT = 499;

/**
 * While draining, a connection idle for this long is closed. One in steady use sends its next
 * request sooner, and is told `Connection: close` instead of losing a race with our FIN.
 */
const DRAINING_IDLE_MS = 500;

export function idleLimitMs({ draining, limits }: RelayContext): number {
  return draining ? Math.min(DRAINING_IDLE_MS, limits.idleTimeoutMs) : limits.idleTimeoutMs;
}

/** The clock is read only for an observer. */
export function startTime({ observe }: RelayContext): number {
  return observe === undefined ? 0 : performance.now();
}

export function answerTo({ status, reason }: Refusal): Answer {
  const headers = status === 503 ? ['Retry-After', '1'] : [];
  return textAnswer(status, `OpenSandbox Ingress: ${reason}\n`, headers);
}
