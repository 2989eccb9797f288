import type { Intent } from '../../shared/intent.ts';
import type { Route } from '../../shared/route.ts';
import type { LoggingOptions, ServingOptions } from '../options.ts';
import type { Attempt } from '../phases/attempts.ts';
import type { Readings } from '../telemetry/readings.ts';

/** A route to put, or the id of one to delete. */
export type RouteChange = Route | string;

export interface WorkerOptions {
  serving: ServingOptions;
  logging: LoggingOptions;
  byObjectName: boolean;
  intents: boolean;
}

/** No message is sent for a request: each kind is batched, or throttled by sandbox. */
export type ToWorker =
  | { type: 'start'; options: WorkerOptions }
  | { type: 'routes'; changes: RouteChange[] }
  /** The worker has every route now. */
  | { type: 'listen' }
  /** Comes with a copy of the listening socket. */
  | { type: 'acceptor' }
  | { type: 'caught-up'; round: number; answered: boolean }
  | { type: 'attempts'; attempts: Attempt[] }
  | { type: 'read' }
  | { type: 'drain' };

export type ToPrimary =
  /** A message sent before this one would have found no listener. */
  | { type: 'loaded' }
  /** Comes with the listening socket, if the worker wants copies of it. */
  | { type: 'listening'; port: number }
  | { type: 'failed'; problem: string }
  | { type: 'catch-up'; round: number; ids: readonly string[] }
  | { type: 'activity'; intents: readonly Intent[] }
  | { type: 'wake'; ids: readonly string[] }
  | { type: 'attempts'; attempts: Attempt[] }
  | { type: 'readings'; readings: Readings };
