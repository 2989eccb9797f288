import { fieldValue, isNamed, tokensOf } from './forward/fields.ts';
import { SKIP_ACTIVITY_HEADER, SKIP_RENEW_HEADER } from './header-names.ts';

/** A `RequestHead`, or Node's own request. */
export interface RequestLike {
  readonly method?: string | undefined;
  readonly rawHeaders: readonly string[];
}

/** The first value under a name, in any case. Allocates nothing. */
export function headerOf({ rawHeaders }: RequestLike, name: string): string | undefined {
  for (let at = 0; at < rawHeaders.length; at += 2) {
    if (isNamed(rawHeaders[at] ?? '', name)) return rawHeaders[at + 1];
  }
  return undefined;
}

export function skipsActivity(head: RequestLike): boolean {
  return isSkip(headerOf(head, SKIP_ACTIVITY_HEADER)) || isSkip(headerOf(head, SKIP_RENEW_HEADER));
}

export function isWebSocket(head: RequestLike): boolean {
  return tokensOf(fieldValue(head.rawHeaders, 'upgrade') ?? '').includes('websocket');
}

/** Whether a person will see the answer. Browsers send `Sec-Fetch-*` only to secure origins. */
export function isNavigation(head: RequestLike): boolean {
  if (isWebSocket(head)) return false;
  if (headerOf(head, 'Sec-Fetch-Mode') === 'navigate') return true;
  const destination = headerOf(head, 'Sec-Fetch-Dest');
  if (destination !== undefined) return /^(?:document|i?frame)$/.test(destination);
  // Java's own client asks for `text/html, image/gif, …` whatever it wants.
  return /^text\/html\b(?!, image\/gif)/i.test(headerOf(head, 'Accept') ?? '');
}

/** Reloading any other navigation than a GET would lose what was submitted. */
export function canReload(head: RequestLike): boolean {
  return head.method === 'GET' && isNavigation(head);
}

function isSkip(value: string | undefined): boolean {
  return value !== undefined && value.trim().toLowerCase() === 'skip';
}
