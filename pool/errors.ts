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

type CodedException = new (message?: string, options?: ErrorOptions) => PoolException;

function coded(code: PoolErrorCode): CodedException {
  return class extends PoolException {
    constructor(message: string = code, options?: ErrorOptions) {
      super(code, message, options);
    }
  };
}

export class PoolEmptyException extends coded('POOL_EMPTY') {}
export class PoolAcquireFailedException extends coded('POOL_ACQUIRE_FAILED') {}
export class PoolNotRunningException extends coded('POOL_NOT_RUNNING') {}
export class PoolStateStoreUnavailableException extends coded('POOL_STATE_STORE_UNAVAILABLE') {}
/** For a store to throw when an update met a conflict and changed nothing. The pool tries again. */
export class PoolStateStoreContentionException extends coded('POOL_STATE_STORE_CONTENTION') {}
export class PoolDestroyedException extends coded('POOL_DESTROYED') {}
export class PoolDestroyIncompleteException extends coded('POOL_DESTROY_INCOMPLETE') {}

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
  const known = error as Coded | undefined;
  const code = known?.error?.code ?? known?.code ?? known?.cause?.code;
  return typeof code === 'string' ? code : 'UNKNOWN';
}
