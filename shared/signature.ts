import { createHash, timingSafeEqual } from 'node:crypto';

/** Key id to secret. */
export type SigningKeys = ReadonlyMap<string, Buffer>;

/** The two segments that follow `{id}` and `{port}` in a signed route. */
export interface RouteSignature {
  /** Unix seconds in base 36. */
  expires: string;
  /** Eight hex digits, then the key id. */
  signature: string;
}

export type SignatureCheck = 'valid' | 'expired' | 'unknown-key' | 'mismatch';

export const MAX_EXPIRES_SECONDS = 2n ** 64n - 1n;

const MAX_EXPIRES = MAX_EXPIRES_SECONDS.toString(36);
const PADDED_BASE64 = /^(?:[A-Za-z0-9+/]{4})*(?:[A-Za-z0-9+/]{2}==|[A-Za-z0-9+/]{3}=)?$/;

/** The message says which entry is wrong, and never quotes it. */
export class SigningKeyError extends Error {}

/** Reads `a=BASE64,b=BASE64`. Blank text means no keys. */
export function parseSigningKeys(text: string): SigningKeys {
  const keys = new Map<string, Buffer>();
  const entries = text.split(',').filter((entry) => entry.trim() !== '');
  if (entries.length === 0 && text.trim() !== '') throw new SigningKeyError('no key is given');
  for (const [index, entry] of entries.entries()) {
    const separator = entry.indexOf('=');
    const keyId = entry.slice(0, Math.max(separator, 0)).trim();
    if (!isKeyId(keyId)) {
      throw new SigningKeyError(`key ${index + 1} must begin with one of 0-9 or a-z, then "="`);
    }
    const secret = decodeSecret(entry.slice(separator + 1).trim());
    if (secret === undefined) {
      throw new SigningKeyError(`key "${keyId}" must be padded standard base64, and not empty`);
    }
    keys.set(keyId, secret);
  }
  return keys;
}

export function isKeyId(text: string): boolean {
  return /^[0-9a-z]$/.test(text);
}

/** `undefined` unless the text is padded standard base64 of at least one byte. */
function decodeSecret(text: string): Buffer | undefined {
  return text !== '' && PADDED_BASE64.test(text) ? Buffer.from(text, 'base64') : undefined;
}

/** Whether two segments have the form of a signature. Says nothing of its validity. */
export function isRouteSignature({ expires, signature }: RouteSignature): boolean {
  return (
    /^[0-9a-f]{8}[0-9a-z]$/.test(signature) &&
    /^(?:0|[1-9a-z][0-9a-z]{0,12})$/.test(expires) &&
    (expires.length < MAX_EXPIRES.length || expires <= MAX_EXPIRES)
  );
}

export function signRoute(
  key: { keyId: string; secret: Buffer },
  sandboxId: string,
  port: number,
  expiresSeconds: number | bigint,
): RouteSignature {
  const expires = expiresSeconds.toString(36);
  return { expires, signature: digest(key.secret, sandboxId, port, expires) + key.keyId };
}

/** `now` is in Unix milliseconds. A signature holds through the whole of its last second. */
export function hasExpired(expires: string, now: number): boolean {
  // Rounding starts at 2^53 seconds, far beyond any clock.
  return Math.floor(now / 1000) > parseInt(expires, 36);
}

export function verifyRoute(
  keys: SigningKeys,
  sandboxId: string,
  port: number,
  { expires, signature }: RouteSignature,
  now: number,
): SignatureCheck {
  if (hasExpired(expires, now)) return 'expired';
  const secret = keys.get(signature.slice(8));
  if (secret === undefined) return 'unknown-key';
  const expected = digest(secret, sandboxId, port, expires);
  return matchesSecret(signature.slice(0, 8), expected) ? 'valid' : 'mismatch';
}

/** Compares a header's value (Latin-1, as Node reads it) with a secret, in constant time. */
export function matchesSecret(headerValue: string, secret: string): boolean {
  const given = Buffer.from(headerValue, 'latin1');
  const expected = Buffer.from(secret);
  const sameLength = given.length === expected.length;
  return timingSafeEqual(sameLength ? given : expected, expected) && sameLength;
}

/** OpenSandbox's construction, which issued links depend on. It is not an HMAC. */
function digest(secret: Buffer, sandboxId: string, port: number, expires: string): string {
  const hash = createHash('sha256');
  for (const part of [secret, Buffer.from(`v1\nshort\n${sandboxId}\n${port}\n${expires}\n`)]) {
    const length = Buffer.allocUnsafe(4);
    length.writeUInt32BE(part.length);
    hash.update(length).update(part);
  }
  return hash.digest('hex').slice(0, 8);
}
