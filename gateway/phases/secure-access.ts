import type { TrustedProxies } from '../../shared/forward/trusted-proxies.ts';
import { SECURE_ACCESS_HEADER } from '../../shared/header-names.ts';
import { headerOf } from '../../shared/request-headers.ts';
import type { Route } from '../../shared/route.ts';
import {
  hasExpired,
  matchesSecret,
  verifyRoute,
  type SigningKeys,
} from '../../shared/signature.ts';
import type { Attempts } from './attempts.ts';
import { clientAddress, networkOf } from './client-address.ts';
import type { Reason } from './refusals.ts';
import type { Destination } from './route.ts';
import type { RequestHead } from './verdict.ts';

/** `signed` is `allowed`, and says that the route's signature is valid and no part of the path. */
export type Access = 'allowed' | 'signed' | Reason;

/**
 * Guards sandboxes that have a token. A signature has only 32 bits, so a client that keeps guessing
 * has its guesses refused unread. Those who share its address still get in with the token, which is
 * too long to guess, or with a link that has worked from there before.
 */
export class SecureAccess {
  readonly #keys: SigningKeys;
  readonly #proxies: TrustedProxies;
  readonly #attempts: Attempts;

  constructor(keys: SigningKeys, proxies: TrustedProxies, attempts: Attempts) {
    this.#keys = keys;
    this.#proxies = proxies;
    this.#attempts = attempts;
  }

  check(head: RequestHead, destination: Destination, route: Route): Access {
    const token = route.secureAccessToken?.trim();
    if (!token) return 'allowed';
    const given = headerOf(head, SECURE_ACCESS_HEADER);
    if (given === undefined) return this.#checkSignature(head, destination, route);
    if (!matchesSecret(given, token)) {
      const guesser = this.#guesser('token', head, route);
      if (this.#attempts.isSpent(guesser)) return 'too-many-failures';
      this.#attempts.record({ outcome: 'failed', key: guesser });
      return 'token-mismatch';
    }
    const { id, port, signed } = destination;
    const valid = signed && verifyRoute(this.#keys, id, port, signed, Date.now()) === 'valid';
    return valid ? 'signed' : 'allowed';
  }

  #checkSignature(head: RequestHead, { id, port, signed }: Destination, route: Route): Access {
    if (signed === undefined) return 'signature-required';
    if (this.#keys.size === 0) return 'no-keys';
    const guesser = this.#guesser('signature', head, route);
    const link = [guesser, port, signed.expires, signed.signature].join(' ');
    if (this.#attempts.isProven(link)) {
      return hasExpired(signed.expires, Date.now()) ? 'link-expired' : 'signed';
    }
    if (this.#attempts.isSpent(guesser)) return 'too-many-failures';

    switch (verifyRoute(this.#keys, id, port, signed, Date.now())) {
      case 'valid':
        this.#attempts.record({ outcome: 'proven', key: link });
        return 'signed';
      case 'mismatch':
        this.#attempts.record({ outcome: 'failed', key: guesser });
        return 'signature-mismatch';
      case 'expired':
        return 'link-expired';
      case 'unknown-key':
        return 'unknown-key';
    }
  }

  /** Joined, because `+` would make a string that holds on to the request. */
  #guesser(secret: 'token' | 'signature', head: RequestHead, route: Route): string {
    return [secret, networkOf(clientAddress(head, this.#proxies)), route.id].join(' ');
  }
}
