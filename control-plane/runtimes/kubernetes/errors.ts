import { hasReason, KubernetesError } from '../../../shared/kubernetes/errors.ts';
import { ApiError, errorFactory, invalidParameter, type ErrorFactory } from '../../errors.ts';

export const KUBERNETES_ERRORS = {
  'KUBERNETES::API_ERROR': 500,
  'KUBERNETES::POD_FAILED': 500,
  'KUBERNETES::POD_IP_NOT_AVAILABLE': 404,
  'KUBERNETES::POD_READY_TIMEOUT': 504,
  'KUBERNETES::QUOTA_EXCEEDED': 403,
  'KUBERNETES::POOL_NOT_FOUND': 404,
  'KUBERNETES::POOL_ALREADY_EXISTS': 409,
  'KUBERNETES::POOL_CAPACITY_EXHAUSTED': 429,
  'KUBERNETES::POOL_API_ERROR': 500,
} as const;

export const kubernetesError: ErrorFactory<typeof KUBERNETES_ERRORS> =
  errorFactory(KUBERNETES_ERRORS);

type FailureCode = 'KUBERNETES::API_ERROR' | 'KUBERNETES::POOL_API_ERROR';

/** How the quota admission controller words its two refusals. */
export const QUOTA_REFUSAL = /(exceeded|failed) quota/i;

/** A cluster that is away keeps the code that clients know, with the status that says "try again". */
export function unavailable(
  message: string,
  code: FailureCode = 'KUBERNETES::API_ERROR',
): ApiError {
  return new ApiError(503, code, message, { 'Retry-After': '1' });
}

/** Turns the cluster's refusals into the API's errors. */
export async function explained<T>(
  call: Promise<T>,
  code: FailureCode = 'KUBERNETES::API_ERROR',
): Promise<T> {
  try {
    return await call;
  } catch (error) {
    if (!(error instanceof KubernetesError)) throw error;
    const { status, message } = error;
    if (error.transient && status !== 500) throw unavailable(message, code);
    if (status === 413 || status === 422) throw invalidParameter(message);
    throw kubernetesError(
      QUOTA_REFUSAL.test(message) ? 'KUBERNETES::QUOTA_EXCEEDED' : code,
      message,
    );
  }
}

/** Takes these refusals for an answer. */
export async function unless<T>(call: Promise<T>, ...reasons: string[]): Promise<T | undefined> {
  try {
    return await call;
  } catch (error) {
    if (reasons.some((reason) => hasReason(error, reason))) return undefined;
    throw error;
  }
}
