import { errorFactory, type ErrorFactory } from '../errors.ts';

/** Codes with and without a prefix are OpenSandbox's own spellings, which clients match on. */
export const API_ERRORS = {
  MISSING_API_KEY: 401,
  INVALID_API_KEY: 401,
  MISSING_OR_INVALID_SECURE_ACCESS: 401,
  INVALID_METADATA_FORMAT: 400,
  INVALID_METADATA_LABEL: 400,
  DIAGNOSTICS_SCOPE_UNSUPPORTED: 400,
  BACKEND_CONNECTION_FAILED: 502,
  BACKEND_RESPONSE_FAILED: 502,
  BACKEND_TIMEOUT: 504,
  'SANDBOX::INVALID_METADATA_LABEL': 400,
  'SANDBOX::API_NOT_SUPPORTED': 400,
  'DOCKER::INVALID_PORT': 400,
  'KUBERNETES::POOL_NOT_SUPPORTED': 501,
  'SNAPSHOT::INVALID_SOURCE_STATE': 409,
  'SNAPSHOT::INVALID_STATE': 409,
  'VOLUME::DUPLICATE_NAME': 400,
  'VOLUME::INVALID_SUB_PATH': 400,
  'VOLUME::INVALID_HOST_PATH': 400,
  'VOLUME::HOST_PATH_NOT_ALLOWED': 400,
  'EGRESS::NO_SIDECAR': 400,
  'EGRESS::REFUSED': 400,
  'PROXY::INVALID_LINK': 401,
  'PROXY::PORT_DENIED': 403,
  'PROXY::NOT_READY': 503,
  'GENERAL::BAD_REQUEST': 400,
  'GENERAL::NOT_FOUND': 404,
  'GENERAL::METHOD_NOT_ALLOWED': 405,
  'GENERAL::REQUEST_TIMEOUT': 408,
  'GENERAL::BODY_TOO_LARGE': 413,
  'GENERAL::HEAD_TOO_LARGE': 431,
  'GENERAL::OVERLOADED': 503,
  'GENERAL::NOT_READY': 503,
} as const;

export const apiError: ErrorFactory<typeof API_ERRORS> = errorFactory(API_ERRORS);

export const RETRY_SOON = { 'Retry-After': '1' };

/** A client's own text, cut short and quoted, for a message. */
export function quote(text: string): string {
  return JSON.stringify(text.length > 80 ? `${text.slice(0, 80)}…` : text);
}
