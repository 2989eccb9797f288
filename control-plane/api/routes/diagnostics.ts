import { Optional, Type, type Static, type TInteger } from '@sinclair/typebox';
import type { FastifyReply } from 'fastify';
import { ApiError } from '../../errors.ts';
import type { Sandbox } from '../../lifecycle/sandbox.ts';
import { statusOf } from '../../lifecycle/status.ts';
import { apiError, quote } from '../errors.ts';
import { defaulted, mapOf, SandboxPath, timeOf } from '../fields.ts';
import type { Api, ApiParts } from '../parts.ts';

const tags = ['Diagnostics'];
const params = SandboxPath;

const SCOPES = { logs: ['container', 'all'], events: ['runtime', 'lifecycle', 'all'] };
type Kind = keyof typeof SCOPES;

const PLAIN_TEXT = 'text/plain; charset=utf-8';
const MAX_CONTENT_CHARACTERS = 1_000_000;
const UNIT_SECONDS: Record<string, number> = { s: 1, m: 60, h: 3600, d: 86_400 };

const lines = (fallback: number): TInteger =>
  defaulted(Type.Integer({ minimum: 1, maximum: 10_000 }), fallback);
const events = (fallback: number): TInteger =>
  defaulted(Type.Integer({ minimum: 1, maximum: 500 }), fallback);
const scopeOf = (kind: Kind): ReturnType<typeof Type.String> =>
  Type.String({ description: `One of ${SCOPES[kind].join(', ')}. With it, the reply is JSON.` });

const LogsQuery = Type.Object({
  scope: Optional(scopeOf('logs')),
  tail: lines(100),
  since: Optional(
    Type.String({
      pattern: '^\\d{1,9}[smhd]$',
      'x-expected': 'a time span such as 30s, 10m, 2h or 1d',
    }),
  ),
});
const EventsQuery = Type.Object({ scope: Optional(scopeOf('events')), limit: events(50) });
const SummaryQuery = Type.Object({ tail: lines(50), event_limit: events(20) });

const ContextView = Type.Object(
  {
    sandboxId: Type.String(),
    state: Type.String(),
    backendType: Type.String({ description: "The server's `runtime.type`." }),
    backendIdentifiers: mapOf(
      Type.String(),
      'Such as `containerId`, or `namespace` and `podName`.',
    ),
  },
  { description: 'Where to find the sandbox in its runtime.' },
);

export function addDiagnosticRoutes(api: Api, { config, sandboxes, backend }: ApiParts): void {
  const { diagnostics } = backend.runtime;
  const base = '/sandboxes/:sandboxId/diagnostics';

  async function historyText({ id }: Sandbox, limit: number): Promise<string> {
    const history = (await sandboxes.history(id)).slice(-limit);
    return history
      .map(
        ({ at, type, cause, message }) =>
          `${[timeOf(at), type, cause, message].filter(Boolean).join(' ')}\n`,
      )
      .join('');
  }

  api.get(
    `${base}/logs`,
    { schema: { tags, summary: "The entrypoint's output", params, querystring: LogsQuery } },
    async ({ params: { sandboxId }, query: { scope: asked, tail, since } }, reply) => {
      const scope = readScope('logs', asked);
      const sinceSeconds =
        since === undefined ? undefined : parseInt(since) * (UNIT_SECONDS[since.slice(-1)] ?? 1);
      const text = await diagnostics.logs(await sandboxes.get(sandboxId), { tail, sinceSeconds });
      return present(
        reply,
        { sandboxId, kind: 'logs', scope },
        text,
        text.split('\n').length > tail,
      );
    },
  );

  api.get(
    `${base}/events`,
    {
      schema: {
        tags,
        summary: 'Events of the runtime and of the lifecycle',
        params,
        querystring: EventsQuery,
      },
    },
    async ({ params: { sandboxId }, query: { scope: asked, limit } }, reply) => {
      const scope = readScope('events', asked);
      const sandbox = await sandboxes.get(sandboxId);
      const texts = [];
      if (scope === 'lifecycle' || scope === 'all') texts.push(await historyText(sandbox, limit));
      if (scope !== 'lifecycle') texts.push(await diagnostics.events(sandbox, limit));
      const isFull = texts.some((text) => text.split('\n').length > limit);
      return present(reply, { sandboxId, kind: 'events', scope }, texts.join('\n'), isFull);
    },
  );

  api.get(
    `${base}/inspect`,
    { schema: { tags, summary: "The runtime's view of a sandbox", params } },
    async (request) => diagnostics.inspect(await sandboxes.get(request.params.sandboxId)),
  );

  api.get(
    `${base}/summary`,
    {
      schema: {
        tags,
        summary: 'Inspect, events and logs in one text',
        params,
        querystring: SummaryQuery,
      },
    },
    async ({ params: { sandboxId }, query: { tail, event_limit: limit } }) => {
      const sandbox = await sandboxes.get(sandboxId);
      const sections = await Promise.all([
        section('INSPECT', diagnostics.inspect(sandbox)),
        section('HISTORY', historyText(sandbox, limit)),
        section('EVENTS', diagnostics.events(sandbox, limit)),
        section(`LOGS (up to ${tail} lines)`, diagnostics.logs(sandbox, { tail })),
      ]);
      return [`Sandbox ${sandbox.id}\n`, ...sections].join('\n');
    },
  );

  api.get(
    `${base}/context`,
    {
      schema: {
        tags,
        summary: "A sandbox's names in its runtime",
        params,
        response: { 200: ContextView },
      },
    },
    async ({ params: { sandboxId } }): Promise<Static<typeof ContextView>> => {
      const sandbox = await sandboxes.get(sandboxId);
      return {
        sandboxId,
        state: statusOf(sandbox).state,
        backendType: config.runtime.type,
        // JSON leaves out those that are `undefined`.
        backendIdentifiers: (await diagnostics.identifiers(sandbox)) as Record<string, string>,
      };
    },
  );
}

function readScope(kind: Kind, asked: string | undefined): string | undefined {
  const scope = asked?.trim().toLowerCase();
  if (scope === undefined || SCOPES[kind].includes(scope)) return scope;
  const message = `scope ${quote(scope)} is not one of ${SCOPES[kind].join(', ')}.`;
  throw apiError('DIAGNOSTICS_SCOPE_UNSUPPORTED', message);
}

/** Plain text for the older call without a scope, and a descriptor for one with. */
function present(
  reply: FastifyReply,
  subject: { sandboxId: string; kind: Kind; scope: string | undefined },
  text: string,
  reachedLimit: boolean,
): string | object {
  if (subject.scope === undefined) {
    reply.header('Deprecation', 'true');
    return text;
  }
  const content = text.slice(-MAX_CONTENT_CHARACTERS);
  return {
    ...subject,
    delivery: 'inline',
    contentType: PLAIN_TEXT,
    content,
    contentLength: Buffer.byteLength(content),
    truncated: reachedLimit || content.length < text.length,
  };
}

/** A part that cannot be read says so, and does not cost the reader the others. */
async function section(title: string, content: Promise<string>): Promise<string> {
  const text = await content.catch((error: unknown) => {
    if (error instanceof ApiError) return `Not available: ${error.message}`;
    throw error;
  });
  return `== ${title} ==\n${text.trimEnd()}\n`;
}
