import { RESERVED_PREFIX } from '../runtimes/prefixes.ts';
import { apiError, quote } from './errors.ts';

const NAME = /^[A-Za-z0-9]([A-Za-z0-9._-]{0,61}[A-Za-z0-9])?$/;
const DOMAIN_PART = /^[a-z0-9]([a-z0-9-]*[a-z0-9])?$/;
const NAME_RULE = 'up to 63 letters, digits, "-", "_" or ".", with a letter or digit at each end';

/**
 * Metadata becomes Docker or Kubernetes labels, so it follows Kubernetes' label syntax. `null`
 * deletes a key, whatever its syntax. OpenSandbox's code for a reserved key differs by route.
 */
export function checkMetadata(
  metadata: Readonly<Record<string, string | null>>,
  reservedCode: 'SANDBOX::INVALID_METADATA_LABEL' | 'INVALID_METADATA_LABEL',
): void {
  for (const [key, value] of Object.entries(metadata)) {
    if (key.startsWith(RESERVED_PREFIX)) {
      throw apiError(
        reservedCode,
        `metadata key ${quote(key)} has the reserved prefix ${RESERVED_PREFIX}`,
      );
    }
    if (value === null) continue;
    if (!isLabelKey(key)) {
      const message = `metadata key ${quote(key)} must be ${NAME_RULE}, after an optional "domain/".`;
      throw apiError('SANDBOX::INVALID_METADATA_LABEL', message);
    }
    if (value !== '' && !NAME.test(value)) {
      const message = `The value of metadata key ${quote(key)} must be empty, or ${NAME_RULE}.`;
      throw apiError('SANDBOX::INVALID_METADATA_LABEL', message);
    }
  }
}

function isLabelKey(key: string): boolean {
  const slash = key.indexOf('/');
  if (!NAME.test(key.slice(slash + 1))) return false;
  if (slash < 0) return true;
  return (
    slash <= 253 &&
    key
      .slice(0, slash)
      .split('.')
      .every((part) => DOMAIN_PART.test(part))
  );
}

/** Reads `k=v&k2=v2`. Clients encode each key and value, and then the whole once more. */
export function parseMetadataFilter(filter: string): [key: string, value: string][] {
  if (filter === '') return [];
  if (filter.split('&').some((part) => !part.includes('='))) {
    const message = 'metadata must be key=value pairs joined by "&", and URL-encoded as a whole.';
    throw apiError('INVALID_METADATA_FORMAT', message);
  }
  // The constructor drops a leading "?", which here would be part of a key.
  return [...new URLSearchParams(`&${filter}`)];
}
