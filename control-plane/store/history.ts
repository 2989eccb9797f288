export const HISTORY_EVENT_TYPES = [
  'created',
  'adopted',
  'failed',
  'renewed',
  'renewal-skipped',
  'paused',
  'resumed',
  'suspended',
  'woken',
  'exited',
  'expired',
  'deleted',
] as const;

export interface HistoryEvent {
  readonly at: number;
  readonly type: (typeof HISTORY_EVENT_TYPES)[number];
  /** What caused it: `api`, `gateway`, `proxy`, or a reason such as `cooldown` or `retention`. */
  readonly cause?: string;
  readonly message?: string;
  /** The deadline that held afterwards. */
  readonly expiresAt?: number;
}

/** The first event, which says how the sandbox began, is kept; the oldest of the rest give way. */
export const MAX_HISTORY_EVENTS = 100;

/** How long a history outlives its sandbox. */
export const HISTORY_TTL_MS = 24 * 3600 * 1000;

/** What happened to each sandbox. It explains and never decides, so a lost event is only logged. */
export interface History {
  append(id: string, event: HistoryEvent): void;
  /** Oldest first. Empty for an unknown id. */
  read(id: string): Promise<HistoryEvent[]>;
}
