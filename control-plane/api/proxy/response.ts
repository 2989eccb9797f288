import { fieldValue, pairsOf } from '../../../shared/forward/fields.ts';

/** Without `allow-same-origin`, a document gets an origin of its own, which nothing else shares. */
const OWN_ORIGIN =
  'sandbox allow-scripts allow-forms allow-modals allow-popups allow-downloads allow-pointer-lock';

const UNFIT_FOR_OWN_ORIGIN = [
  // These would speak for the whole host, the console included.
  'service-worker-allowed',
  'alt-svc',
  'nel',
  // With these, a browser would refuse the page, or the page's own scripts and images.
  'cross-origin-opener-policy',
  'cross-origin-resource-policy',
];

export interface ResponseRules {
  /** The proxy route, as the client spelt it. */
  readonly prefix: string;
  readonly requestId: string;
  /** The request's `Origin`. */
  readonly origin: string | undefined;
  readonly isolates: boolean;
}

/** What the proxy route changes in a sandbox's response headers (name, value, name, value). */
export function rewriteResponse(
  headers: string[],
  { prefix, isolates, ...ours }: ResponseRules,
): string[] {
  const rewritten = pairsOf(headers).flatMap(([name, value]) => {
    const key = name.toLowerCase();
    if (isolates && UNFIT_FOR_OWN_ORIGIN.includes(key)) return [];
    const isRootRelative = key === 'location' && /^\/(?![/\\])/.test(value);
    return [name, isRootRelative ? prefix + value : value];
  });
  // Whatever its type: browsers sniff, and run SVG and XML too. A second policy cannot loosen this one.
  if (isolates) rewritten.push('Content-Security-Policy', OWN_ORIGIN);
  return withOwnHeaders(rewritten, ours);
}

/** The request id and CORS, as API replies have them, unless the sandbox has set its own. */
export function withOwnHeaders(
  headers: readonly string[],
  { requestId, origin }: Pick<ResponseRules, 'requestId' | 'origin'>,
): string[] {
  const all = [...headers];
  if (fieldValue(headers, 'x-request-id') === undefined) all.push('X-Request-ID', requestId);
  if (origin !== undefined && fieldValue(headers, 'access-control-allow-origin') === undefined) {
    all.push('Access-Control-Allow-Origin', origin, 'Vary', 'Origin');
    all.push('Access-Control-Allow-Credentials', 'true');
  }
  return all;
}
