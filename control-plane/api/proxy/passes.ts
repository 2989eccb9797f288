import { createHmac, scrypt } from 'node:crypto';
import { promisify } from 'node:util';
import { matchesSecret } from '../../../shared/signature.ts';

/** The expiry of a pass that lasts as long as its sandbox: the last time that a `Date` can hold. */
export const LASTING = 8.64e15;

/** A lasting pass stands in for the API key alone. Others do for a secure sandbox's token too. */
export function replacesToken(pass: string | undefined): boolean {
  return pass !== undefined && parseInt(pass, 36) !== LASTING;
}

/**
 * A browser that follows a link cannot send the API key. A pass stands in for it, in the path, for
 * one port of one sandbox and for a time. Replicas share the key, and so honour each other's passes.
 */
export class Passes {
  readonly #apiKey: string;
  #secret: Promise<Buffer> | undefined;

  constructor(apiKey: string) {
    this.#apiKey = apiKey;
  }

  async issue(id: string, port: number, expiresAt: number): Promise<string> {
    // The sandbox's page sees its pass. A slow hash keeps that from being a cheap way to guess the key.
    this.#secret ??= promisify(scrypt)(
      this.#apiKey,
      'opensandbox-edge pass',
      32,
    ) as Promise<Buffer>;
    const expiry = expiresAt.toString(36);
    const mac = createHmac('sha256', await this.#secret).update(`${id}\n${port}\n${expiry}`);
    return `${expiry}.${mac.digest('base64url').slice(0, 22)}`;
  }

  async holds(pass: string, id: string, port: number, now: number): Promise<boolean> {
    const expiresAt = parseInt(pass, 36);
    return expiresAt > now && matchesSecret(pass, await this.issue(id, port, expiresAt));
  }
}
