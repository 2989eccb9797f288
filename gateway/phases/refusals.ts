import { pageAnswer, textAnswer, type Page } from '../../shared/answers.ts';
import { canReload, isNavigation, isWebSocket } from '../../shared/request-headers.ts';
import { FAILURE_WINDOW_SECONDS } from './attempts.ts';
import { PAGES } from './pages.ts';
import type { Answer, RequestHead } from './verdict.ts';

interface Refusal {
  status: number;
  /** For programs. `{id}`, `{port}` and `{problem}` are filled in. */
  text: string;
  /** For people. */
  page: Page;
  headers?: readonly string[];
}

const SOON = ['Retry-After', '1'];

/** RFC 9209: tells the gateway's own 502 from one that a sandbox sent. */
const cause = (error: string): string[] => ['Proxy-Status', `opensandbox-ingress; error=${error}`];

/** Every answer that the phases give in a sandbox's place. */
// prettier-ignore
export const REFUSALS = {
  'bad-route': { status: 400, text: '{problem}', page: PAGES.badAddress },
  'not-found': { status: 404, text: 'sandbox not found: {id}', page: PAGES.gone },

  'token-mismatch': { status: 401, text: 'signature: secure access header mismatch', page: PAGES.private },
  'signature-required': { status: 401, text: 'signature: signature required for this sandbox', page: PAGES.private },
  'link-expired': { status: 401, text: 'signature: access expired', page: PAGES.linkExpired },
  'unknown-key': { status: 401, text: 'signature: unauthorized: unknown signed_key_id', page: PAGES.private },
  'signature-mismatch': { status: 401, text: 'signature: unauthorized: signature mismatch', page: PAGES.private },
  'too-many-failures': { status: 429, text: 'signature: too many failed attempts', page: PAGES.tooManyFailures, headers: ['Retry-After', `${FAILURE_WINDOW_SECONDS}`] },
  'no-keys': { status: 503, text: 'signature: ingress verifier not configured', page: PAGES.misconfigured },

  'ambiguous': { status: 502, text: 'ambiguous sandbox id "{id}" found in multiple namespaces', page: PAGES.misconfigured },
  'starting': { status: 503, text: 'sandbox not ready: {id} is starting', page: PAGES.starting, headers: SOON },
  'suspended': { status: 503, text: 'sandbox not ready: {id} is suspended', page: PAGES.paused, headers: SOON },
  'paused': { status: 503, text: 'sandbox not ready: {id} is paused', page: PAGES.paused, headers: SOON },
  'ended': { status: 503, text: 'sandbox not ready: {id} has ended', page: PAGES.gone, headers: SOON },
  'too-many-held': { status: 503, text: 'too many requests are waiting for sandboxes to wake', page: PAGES.busy, headers: SOON },
  'too-many-requests': { status: 503, text: 'too many open requests for sandbox {id}', page: PAGES.busy, headers: SOON },

  'closed-port': { status: 502, text: 'port {port} of sandbox {id} cannot be reached through the gateway', page: PAGES.closedPort, headers: cause('destination_ip_prohibited') },
  'loop': { status: 502, text: 'port {port} of sandbox {id} leads back to the gateway', page: PAGES.closedPort, headers: cause('proxy_loop_detected') },
  'refused': { status: 502, text: 'nothing listens on port {port} of sandbox {id}', page: PAGES.nothingListens, headers: cause('connection_refused') },
  'reset': { status: 502, text: 'sandbox {id} closed the connection without a response', page: PAGES.noAnswer, headers: cause('connection_terminated') },
  'bad-response': { status: 502, text: 'sandbox {id} sent an invalid response', page: PAGES.noAnswer, headers: cause('http_protocol_error') },
  'timeout': { status: 504, text: 'sandbox {id} did not answer in time on port {port}', page: PAGES.noAnswer, headers: cause('connection_timeout') },
} satisfies Record<string, Refusal>;

export type Reason = keyof typeof REFUSALS;

export interface Details {
  id?: string;
  port?: number;
  problem?: string;
}

export function refusalFor(reason: Reason, head: RequestHead, details: Details): Answer {
  const { status, text, page, headers }: Refusal = REFUSALS[reason];
  const fill = (template: string): string =>
    template.replace(/\{(id|port|problem)\}/g, (_match, key: keyof Details) => `${details[key]}`);
  const line = `OpenSandbox Ingress: ${fill(text)}`;
  if (isNavigation(head)) {
    const reloads = page.reloads === true && canReload(head);
    return pageAnswer(status, { ...page, title: fill(page.title), reloads }, line, headers);
  }
  if (reason !== 'refused') return textAnswer(status, `${line}\n`, headers);
  // OpenSandbox's own two answers for a port on which nothing listens.
  return isWebSocket(head)
    ? textAnswer(503, 'Service Unavailable\n', headers)
    : textAnswer(status, '', headers);
}
