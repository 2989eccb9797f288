import { createHmac, scrypt } from 'node:crypto';
import { promisify } from 'node:util';
import { matchesSecret } from '../../../shared/signature.ts';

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
