import type { IncomingHttpHeaders, IncomingMessage } from 'node:http';
import { withoutField } from '../../shared/forward/fields.ts';
import { EGRESS_AUTH_HEADER } from '../../shared/header-names.ts';
import { headerOf } from '../../shared/request-headers.ts';
import { matchesSecret } from '../../shared/signature.ts';

// What OpenSandbox's published SDKs need in order to work unchanged.

/** The Python SDK cannot parse `"expiresAt": null`, and reads an absent field as no expiry. */
export function failsOnNullExpiry(headers: IncomingHttpHeaders): boolean {
  return headers['user-agent']?.startsWith('OpenSandbox-Python-SDK/') ?? false;
}

/** Before 1.1, these SDKs do not send the API key's header to the proxy route. */
export function proxiesWithoutKey(headers: IncomingHttpHeaders): boolean {
  return /^OpenSandbox-(Python|Kotlin|Go)-SDK\/(0|1\.0)\./.test(headers['user-agent'] ?? '');
}

/** The Go SDK 1.0 puts the API key in headers that are meant for the sandbox. */
export function dropMisplacedKey(request: IncomingMessage, apiKey: string): void {
  for (const name of ['X-EXECD-ACCESS-TOKEN', EGRESS_AUTH_HEADER]) {
    const value = headerOf(request, name);
    if (value && matchesSecret(value, apiKey)) {
      request.rawHeaders = withoutField(request.rawHeaders, name);
    }
  }
}
