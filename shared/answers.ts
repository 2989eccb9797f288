import type { Answer } from './forward/exchange.ts';

/** What a person is told in place of a sandbox's own page. */
export interface Page {
  title: string;
  advice: string;
  /** The trouble will pass, so the page tries again by itself. */
  reloads?: boolean;
}

/** The pages appear on sandboxes' own origins, so they may run and load nothing. */
const PAGE_POLICY = ['Content-Security-Policy', "default-src 'none'; style-src 'unsafe-inline'"];

export function textAnswer(
  status: number,
  body: string,
  extraHeaders: readonly string[] = [],
  type = 'text/plain; charset=utf-8',
): Answer {
  const headers = [
    ...['Content-Type', type],
    ...['X-Content-Type-Options', 'nosniff'],
    // Caches may keep a 404 unasked, and the sandbox may exist a moment later.
    ...['Cache-Control', 'no-store'],
    ...extraHeaders,
  ];
  return { kind: 'answer', status, headers, body };
}

/** `detail` is the small print: what a program would have been told. */
export function pageAnswer(
  status: number,
  page: Page,
  detail: string,
  extraHeaders: readonly string[] = [],
): Answer {
  const headers = [...extraHeaders, ...PAGE_POLICY];
  return textAnswer(status, renderPage(page, detail), headers, 'text/html; charset=utf-8');
}

function renderPage({ title, advice, reloads }: Page, detail: string): string {
  return `<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
${reloads ? '<meta http-equiv="refresh" content="1">\n' : ''}<title>${escapeHtml(title)}</title>
<style>
:root { color-scheme: light dark; font: 1rem/1.5 system-ui, sans-serif }
main { max-width: 36rem; margin: 20vh auto 0; padding: 0 1.5rem; overflow-wrap: anywhere }
h1 { font-size: 1.5rem; line-height: 1.25 }
code { font-size: 0.85rem; opacity: 0.7 }
</style>
<main>
<h1>${escapeHtml(title)}</h1>
<p>${escapeHtml(advice)}</p>
<p><code>${escapeHtml(detail)}</code></p>
</main>
</html>
`;
}

function escapeHtml(text: string): string {
  return text.replace(/[&<>"']/g, (character) => `&#${character.charCodeAt(0)};`);
}
