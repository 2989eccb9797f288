import { createHash, createHmac, randomBytes } from 'node:crypto';
import { isJsonObject } from '../../shared/json.ts';
import { EXTENSION_PREFIX } from '../runtimes/prefixes.ts';
import type { CreateRequest } from './create-request.ts';
import type { Operation, Sandbox } from './sandbox.ts';

export function newSandbox(
  id: string,
  request: CreateRequest,
  operation: Operation,
  now: number,
): Sandbox {
  const extensions = Object.entries(request.extensions).filter(([key]) =>
    key.startsWith(EXTENSION_PREFIX),
  );
  return {
    id,
    revision: '',
    image: request.image?.uri,
    snapshotId: request.snapshotId,
    platform: request.platform,
    entrypoint: request.entrypoint,
    metadata: request.metadata,
    extensions: extensions.length > 0 ? Object.fromEntries(extensions) : undefined,
    poolRef: request.poolRef,
    secureAccessToken: request.secureAccess ? newToken() : undefined,
    egressToken: request.networkPolicy === undefined ? undefined : newToken(),
    createdAt: now,
    expiresAt: request.timeoutMs === null ? null : now + request.timeoutMs,
    extendMs: request.extendMs,
    idlePolicy: request.idlePolicy,
    activeSince: now,
    operation,
    observed: { state: 'Pending', reason: 'PROVISIONING', since: now },
  };
}

function newToken(): string {
  return randomBytes(24).toString('base64url');
}

/**
 * Every replica derives the same id from an `Idempotency-Key`, so the store's refusal of a taken id
 * is all the coordination that a retry needs. The secret keeps such ids as hard to guess as others.
 */
export function idempotentId(secret: string, key: string): string {
  const hex = createHmac('sha256', secret).update(`id\n${key}`).digest('hex');
  const variant = '89ab'.charAt(parseInt(hex.charAt(16), 16) % 4);
  const part = (from: number, to: number): string => hex.slice(from, to);
  return `${part(0, 8)}-${part(8, 12)}-4${part(13, 16)}-${variant}${part(17, 20)}-${part(20, 32)}`;
}

/** The same for equal requests, in whatever order their keys came. Salted, as they hold secrets. */
export function requestDigest(key: string, request: CreateRequest): string {
  const canonical = JSON.stringify(request, (_key, value: unknown) =>
    isJsonObject(value)
      ? Object.fromEntries(Object.entries(value).sort(([a], [b]) => (a < b ? -1 : 1)))
      : value,
  );
  return createHash('sha256').update(`${key}\n${canonical}`).digest('base64url');
}
