import { messageOf } from '../../../shared/logger.ts';
import { ApiError, errorFactory, LIFECYCLE_ERRORS, type ErrorFactory } from '../../errors.ts';

export const DOCKER_ERRORS = {
  'DOCKER::ENGINE_UNAVAILABLE': 503,
  'DOCKER::SANDBOX_IMAGE_PULL_FAILED': 500,
  'DOCKER::SANDBOX_EXECD_START_FAILED': 503,
  'DOCKER::SANDBOX_EXECD_DISTRIBUTION_FAILED': 500,
  'DOCKER::SANDBOX_QUERY_FAILED': 500,
  'DOCKER::SANDBOX_DELETE_FAILED': 500,
  'DOCKER::SANDBOX_PAUSE_FAILED': 500,
  'DOCKER::SANDBOX_RESUME_FAILED': 500,
  'DOCKER::HOST_NETWORK_IN_USE': 409,
  'DOCKER::NO_FREE_PORT': 429,
  'DOCKER::NETWORK_MODE_ENDPOINT_UNAVAILABLE': 500,
  'VOLUME::HOST_PATH_NOT_ALLOWED': 400,
  'VOLUME::HOST_PATH_CREATE_FAILED': 500,
  'VOLUME::INVALID_SUB_PATH': 400,
  'VOLUME::PVC_NOT_FOUND': 400,
  'VOLUME::PVC_SUBPATH_UNSUPPORTED_DRIVER': 400,
  'SNAPSHOT::DELETE_CONFLICT': 409,
} as const;

const CODES = { ...LIFECYCLE_ERRORS, ...DOCKER_ERRORS };

export const dockerError: ErrorFactory<typeof CODES> = errorFactory(CODES);

/** The engine was reached, and answered with an error. */
export class Refusal extends Error {
  readonly status: number;

  constructor(status: number, message: string) {
    super(message);
    this.status = status;
  }
}

/** For `.catch`: a refusal with one of these statuses is no failure. */
export function unless(...statuses: number[]): (error: unknown) => undefined {
  return (error) => {
    if (error instanceof Refusal && statuses.includes(error.status)) return undefined;
    throw error;
  };
}

/** For `.catch`: gives a failure its code, unless a step nearer the cause has done so. */
export function failAs(code: keyof typeof CODES, what: string): (error: unknown) => never {
  return (error) => {
    throw error instanceof ApiError ? error : dockerError(code, `${what}: ${messageOf(error)}`);
  };
}
