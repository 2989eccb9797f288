import { messageOf } from '../shared/logger.ts';

/** A failure that the API reports as `{code, message}`. Messages never hold secrets. */
export class ApiError extends Error {
  readonly status: number;
  readonly code: string;
  readonly headers: Readonly<Record<string, string>>;

  constructor(status: number, code: string, message: string, headers: Record<string, string> = {}) {
    super(message);
    this.status = status;
    this.code = code;
    this.headers = headers;
  }
}

/** Code to status. The API and each runtime add a table of their own, in their `errors.ts`. */
export type ErrorTable = Readonly<Record<string, number>>;

export type ErrorFactory<Table extends ErrorTable> = (
  code: keyof Table & string,
  message: string,
  headers?: Record<string, string>,
) => ApiError;

export function errorFactory<Table extends ErrorTable>(table: Table): ErrorFactory<Table> {
  return (code, message, headers) => new ApiError(table[code] ?? 500, code, message, headers);
}

export const LIFECYCLE_ERRORS = {
  'SANDBOX::INVALID_PARAMETER': 400,
  'SANDBOX::UNSUPPORTED_POOL_REF': 400,
  'SANDBOX::IDEMPOTENCY_CONFLICT': 409,
  'SANDBOX::BUSY': 409,
  'SANDBOX::CREATE_INTERRUPTED': 500,
  'DOCKER::SANDBOX_NOT_FOUND': 404,
  'DOCKER::SANDBOX_NOT_RUNNING': 409,
  'DOCKER::SANDBOX_NOT_PAUSED': 409,
  'DOCKER::SANDBOX_START_FAILED': 500,
  'DOCKER::INVALID_EXPIRATION': 400,
  'KUBERNETES::SANDBOX_NOT_FOUND': 404,
  'KUBERNETES::INVALID_STATE': 409,
  'SNAPSHOT::NOT_FOUND': 404,
  'SNAPSHOT::NOT_READY': 409,
  'SNAPSHOT::UNSUPPORTED_RUNTIME': 409,
  'STORE::UNAVAILABLE': 503,
  'GENERAL::UNKNOWN_ERROR': 500,
} as const;

export const lifecycleError: ErrorFactory<typeof LIFECYCLE_ERRORS> = errorFactory(LIFECYCLE_ERRORS);

/** The message names the field. */
export function invalidParameter(message: string): ApiError {
  return lifecycleError('SANDBOX::INVALID_PARAMETER', message);
}

/** The store, the engine or the cluster is away, and the same call may work later. */
export function isOutage(error: unknown): boolean {
  return error instanceof ApiError && error.status === 503;
}

export function asApiError(error: unknown): ApiError {
  if (error instanceof ApiError) return error;
  return lifecycleError('GENERAL::UNKNOWN_ERROR', messageOf(error));
}
