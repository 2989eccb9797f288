import { pageAnswer, textAnswer } from '../answers.ts';
import type { Answer } from '../forward/exchange.ts';
import { WAKE_HEADER } from '../header-names.ts';
import { canReload, isNavigation, type RequestLike } from '../request-headers.ts';

const NEVER_FORWARDED = ['Retry-After', '1', WAKE_HEADER, 'expired'];

/** OpenSandbox's marked 503, which SDKs repeat; for a browser, a page that reloads by itself. */
export function stillWaking(head: RequestLike, sandboxId: string): Answer {
  const message = `sandbox ${sandboxId} is still waking, and the request was not forwarded`;
  if (!isNavigation(head)) {
    const error = { code: 'sandbox_wake_timeout', message, sandboxId };
    return textAnswer(503, JSON.stringify({ error }), NEVER_FORWARDED, 'application/json');
  }
  const reloads = canReload(head);
  const next = reloads ? 'It will open here in a moment.' : 'Try again in a moment.';
  const advice = `It was suspended while nobody used it. ${next}`;
  const page = { title: 'Waking this sandbox', advice, reloads };
  return pageAnswer(503, page, message, NEVER_FORWARDED);
}
