export type PoolErrorCode =
  | 'POOL_EMPTY'
  | 'POOL_ACQUIRE_FAILED'
  | 'POOL_NOT_RUNNING'
  | 'POOL_STATE_STORE_UNAVAILABLE'
  | 'POOL_STATE_STORE_CONTENTION'
  | 'POOL_DESTROYED'
  | 'POOL_DESTROY_INCOMPLETE';

/** An outcome of the pool's own. Lifecycle errors never take this form: they pass as they are. */
export class PoolException extends Error {
  readonly code: PoolErrorCode;
  /** Where the SDK's exceptions keep their code. */
  readonly error: { code: PoolErrorCode; message: string };

  constructor(code: PoolErrorCode, message: string, options?: ErrorOptions) {
    super(message, options);
    this.name = new.target.name;
    this.code = code;
    this.error = { code, message };
  }
}

export class PoolEmptyException extends PoolException {
  constructor(message = 'The pool has no idle sandbox', options?: ErrorOptions) {
    super('POOL_EMPTY', message, options);
  }
}

export class PoolAcquireFailedException extends PoolException {
  constructor(message = 'No idle sandbox could be reached', options?: ErrorOptions) {
    super('POOL_ACQUIRE_FAILED', message, options);
  }
}

export class PoolNotRunningException extends PoolException {
  constructor(message = 'The pool is not running', options?: ErrorOptions) {
    super('POOL_NOT_RUNNING', message, options);
  }
}

export class PoolStateStoreUnavailableException extends PoolException {
  constructor(message = 'The state store is unavailable', options?: ErrorOptions) {
    super('POOL_STATE_STORE_UNAVAILABLE', message, options);
  }
}

/** For a store to throw when an update met a conflict and changed nothing. The pool tries again. */
export class PoolStateStoreContentionException extends PoolException {
  constructor(message = 'The state store met a conflicting update', options?: ErrorOptions) {
    super('POOL_STATE_STORE_CONTENTION', message, options);
  }
}

export class PoolDestroyedException extends PoolException {
  constructor(message = 'The pool has been destroyed', options?: ErrorOptions) {
    super('POOL_DESTROYED', message, options);
  }
}

export class PoolDestroyIncompleteException extends PoolException {
  constructor(message = 'The pool is only partly destroyed', options?: ErrorOptions) {
    super('POOL_DESTROY_INCOMPLETE', message, options);
  }
}

export class InvalidArgumentException extends Error {
  override readonly name = 'InvalidArgumentException';
  readonly code = 'INVALID_ARGUMENT';
  readonly error = { code: this.code, message: this.message };
}

/**
 * Makes `error instanceof SandboxException` hold. `extends` would need the optional SDK at import,
 * or a top-level await, which bars CommonJS callers.
 */
export function joinSdkHierarchy(
  sdk: Record<'SandboxException' | 'InvalidArgumentException', { prototype: Error }>,
): void {
  Object.setPrototypeOf(PoolException.prototype, sdk.SandboxException.prototype);
  Object.setPrototypeOf(InvalidArgumentException.prototype, sdk.InvalidArgumentException.prototype);
}

export function messageOf(error: unknown): string {
  if (!(error instanceof Error)) return String(error);
  // `fetch` says only "fetch failed", and keeps the reason in the cause.
  const reason = error.cause instanceof Error ? error.cause.message : '';
  return error.message.includes(reason) ? error.message : `${error.message}: ${reason}`;
}

interface Coded {
  code?: unknown;
  error?: Coded;
  cause?: Coded;
}

/** The server's, the pool's or the system's code for an error, as a metric's tag. */
export function codeOf(error: unknown): string {
  const coded = error as Coded | undefined;
  const code = coded?.error?.code ?? coded?.code ?? coded?.cause?.code;
  return typeof code === 'string' ? code : 'UNKNOWN';
}
