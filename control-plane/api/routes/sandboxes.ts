import { Type } from '@sinclair/typebox';
import { parseTimestamp } from '../../../shared/timestamp.ts';
import { invalidParameter } from '../../errors.ts';
import type { Sandbox } from '../../lifecycle/sandbox.ts';
import { statusOf } from '../../lifecycle/status.ts';
import {
  defaulted,
  mapOf,
  NoContent,
  NullableString,
  SandboxPath,
  Time,
  timeOf,
} from '../fields.ts';
import { checkMetadata, parseMetadataFilter } from '../metadata.ts';
import { PAGE_QUERY, pageOf, pageSchema } from '../paging.ts';
import type { Api, ApiParts } from '../parts.ts';
import { EventView, SandboxView, showEvent, showSandbox } from '../views.ts';

const tags = ['Sandboxes'];
const params = SandboxPath;

const ListQuery = Type.Object({
  state: defaulted(Type.Array(Type.String(), { description: 'Any of these states.' }), []),
  metadata: defaulted(Type.String({ description: 'All of these pairs, as `k=v&k2=v2`.' }), ''),
  ...PAGE_QUERY,
});

export function addSandboxRoutes(api: Api, { sandboxes }: ApiParts): void {
  api.get(
    '/sandboxes',
    {
      schema: {
        tags,
        summary: 'List sandboxes',
        querystring: ListQuery,
        response: { 200: pageSchema(SandboxView) },
      },
    },
    async ({ query, headers }) => {
      const matches = sandboxFilter(query.state, query.metadata);
      const matching = (await sandboxes.list()).filter(matches);
      return pageOf(matching, query, (sandbox) => showSandbox(sandbox, headers));
    },
  );

  api.get(
    '/sandboxes/:sandboxId',
    { schema: { tags, summary: 'Read a sandbox', params, response: { 200: SandboxView } } },
    async (request) => showSandbox(await sandboxes.get(request.params.sandboxId), request.headers),
  );

  api.delete(
    '/sandboxes/:sandboxId',
    { schema: { tags, summary: 'Delete a sandbox', params, response: { 204: NoContent } } },
    async (request, reply) => {
      await sandboxes.delete(request.params.sandboxId);
      reply.code(204);
    },
  );

  for (const [action, summary] of [
    ['pause', 'Pause a sandbox'],
    ['resume', 'Resume a sandbox'],
  ] as const) {
    api.post(
      `/sandboxes/:sandboxId/${action}`,
      { schema: { tags, summary, params, response: { 202: NoContent } } },
      async (request, reply) => {
        await sandboxes[action](request.params.sandboxId);
        reply.code(202);
      },
    );
  }

  api.post(
    '/sandboxes/:sandboxId/renew-expiration',
    {
      schema: {
        tags,
        summary: 'Set a new expiry, later or sooner',
        params,
        body: Type.Object({
          expiresAt: Type.String({ description: 'RFC 3339. Without a zone: UTC.' }),
        }),
        response: { 200: Type.Object({ expiresAt: Time }, { description: 'The new expiry.' }) },
      },
    },
    async (request) => {
      const asked = parseTimestamp(request.body.expiresAt);
      if (asked === undefined || new Date(asked).getUTCFullYear() > 9999) {
        throw invalidParameter('expiresAt must be an RFC 3339 time, such as 2030-01-31T12:00:00Z.');
      }
      const { expiresAt } = await sandboxes.renew(request.params.sandboxId, asked);
      return { expiresAt: timeOf(expiresAt ?? asked) };
    },
  );

  api.patch(
    '/sandboxes/:sandboxId/metadata',
    {
      schema: {
        tags,
        summary: 'Change metadata',
        params,
        body: mapOf(NullableString, 'A string sets its key, and `null` deletes it.'),
        response: { 200: SandboxView },
      },
    },
    async (request) => {
      checkMetadata(request.body, 'INVALID_METADATA_LABEL');
      const patched = await sandboxes.patchMetadata(request.params.sandboxId, request.body);
      return showSandbox(patched, request.headers);
    },
  );

  api.get(
    '/sandboxes/:sandboxId/history',
    {
      schema: {
        tags,
        summary: 'What happened to a sandbox, also for a day after it has gone',
        params,
        response: {
          200: Type.Object({ items: Type.Array(EventView) }, { description: 'Oldest first.' }),
        },
      },
    },
    async (request) => ({
      items: (await sandboxes.history(request.params.sandboxId)).map(showEvent),
    }),
  );
}

function sandboxFilter(states: string[], metadata: string): (sandbox: Sandbox) => boolean {
  const wanted = new Set(states.map((state) => state.toLowerCase()));
  const pairs = parseMetadataFilter(metadata);
  return (sandbox) =>
    pairs.every(([key, value]) => sandbox.metadata[key] === value) &&
    (wanted.size === 0 || wanted.has(statusOf(sandbox).state.toLowerCase()));
}
