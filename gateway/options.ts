import type { SigningKeys } from '../shared/signature.ts';
import type { WakeLimits } from '../shared/wake/waiting-room.ts';
import type { ListenerOptions } from './relay/options.ts';

export interface GatewayOptions {
  provider: ProviderOptions;
  /** Absent: no intent is sent, so nothing is renewed or woken. */
  queue: { dsn: string; key: string; maxLength: number } | undefined;
  /** 1 serves in the primary process. */
  workers: number;
  adminPort: number | undefined;
  logging: LoggingOptions;
  serving: ServingOptions;
  /** What was accepted and has no effect, to be logged at start. */
  warnings: string[];
}

export type ProviderOptions =
  | { type: 'file'; path: string }
  | { type: 'server'; url: string; token: string | undefined }
  | { type: 'batchsandbox' | 'agent-sandbox'; kubeconfig: string | undefined };

export interface LoggingOptions {
  level: string;
  /** `stdout`, `stderr` or paths. */
  outputs: string[];
}

/** What each process that serves clients needs. */
export interface ServingOptions {
  listener: Omit<ListenerOptions, 'decide' | 'log' | 'observe'>;
  mode: 'header' | 'uri';
  signingKeys: SigningKeys;
  maxAuthFailures: number;
  maxSandboxRequests: number;
  minIntervalMs: number;
  /** Absent: traffic wakes nothing. */
  wake: WakeLimits | undefined;
  drainTimeoutMs: number;
  accessLog: boolean;
  metrics: boolean;
}
