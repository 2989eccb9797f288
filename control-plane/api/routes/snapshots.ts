import { Optional, Type, type Static } from '@sinclair/typebox';
import { lifecycleError } from '../../errors.ts';
import { statusOf } from '../../lifecycle/status.ts';
import type { Snapshot } from '../../runtimes/backend.ts';
import { apiError, quote } from '../errors.ts';
import { defaulted, NoContent, SandboxPath, Time, timeOf } from '../fields.ts';
import { PAGE_QUERY, pageOf, pageSchema } from '../paging.ts';
import type { Api, ApiParts } from '../parts.ts';
import { showStatus, StatusView } from '../views.ts';

const tags = ['Snapshots'];
const params = Type.Object({ snapshotId: Type.String() });

const SnapshotView = Type.Object(
  {
    id: Type.String(),
    sandboxId: Type.String(),
    name: Optional(Type.String()),
    status: StatusView,
    createdAt: Time,
  },
  { description: 'The snapshot.' },
);

const ListQuery = Type.Object({
  sandboxId: Optional(Type.String()),
  name: Optional(Type.String()),
  state: defaulted(Type.Array(Type.String(), { description: 'Any of these states.' }), []),
  ...PAGE_QUERY,
});

export function addSnapshotRoutes(api: Api, { sandboxes, backend: { snapshots } }: ApiParts): void {
  async function find(id: string): Promise<Snapshot> {
    const snapshot = await snapshots?.get(id);
    if (snapshot !== undefined) return snapshot;
    throw lifecycleError('SNAPSHOT::NOT_FOUND', `Snapshot ${quote(id)} does not exist.`);
  }

  api.post(
    '/sandboxes/:sandboxId/snapshots',
    {
      schema: {
        tags,
        summary: "Save a sandbox's files",
        params: SandboxPath,
        body: Type.Object(
          { name: Optional(Type.String({ minLength: 1, maxLength: 1024 })) },
          { default: {} },
        ),
        response: { 202: SnapshotView },
      },
    },
    async (request, reply) => {
      const source = await sandboxes.get(request.params.sandboxId);
      if (snapshots === undefined) {
        const message = 'This runtime cannot take snapshots. Docker and BatchSandbox can.';
        throw lifecycleError('SNAPSHOT::UNSUPPORTED_RUNTIME', message);
      }
      const { state } = statusOf(source);
      if (state !== 'Running' && !(state === 'Paused' && snapshots.fromPaused)) {
        const message = `Sandbox ${source.id} is ${state}, and a snapshot needs it Running.`;
        throw apiError('SNAPSHOT::INVALID_SOURCE_STATE', message);
      }
      const snapshot = await snapshots.create(source, request.body.name);
      reply.code(202).header('Location', `/v1/snapshots/${snapshot.id}`);
      return showSnapshot(snapshot);
    },
  );

  api.get(
    '/snapshots',
    {
      schema: {
        tags,
        summary: 'List snapshots',
        querystring: ListQuery,
        response: { 200: pageSchema(SnapshotView) },
      },
    },
    async ({ query }) => {
      const matching = ((await snapshots?.list()) ?? [])
        .filter(({ sandboxId }) => !query.sandboxId || sandboxId === query.sandboxId)
        .filter(({ name }) => !query.name || name === query.name)
        .filter(({ state }) => query.state.length === 0 || query.state.includes(state))
        .sort((a, b) => b.createdAt - a.createdAt || a.id.localeCompare(b.id));
      return pageOf(matching, query, showSnapshot);
    },
  );

  api.get(
    '/snapshots/:snapshotId',
    { schema: { tags, summary: 'Read a snapshot', params, response: { 200: SnapshotView } } },
    async (request) => showSnapshot(await find(request.params.snapshotId)),
  );

  api.delete(
    '/snapshots/:snapshotId',
    { schema: { tags, summary: 'Delete a snapshot', params, response: { 204: NoContent } } },
    async (request, reply) => {
      const snapshot = await find(request.params.snapshotId);
      if (snapshot.state === 'Creating') {
        throw apiError('SNAPSHOT::INVALID_STATE', `Snapshot ${snapshot.id} is still being made.`);
      }
      await snapshots?.delete(snapshot);
      reply.code(204);
    },
  );
}

function showSnapshot(snapshot: Snapshot): Static<typeof SnapshotView> {
  const { id, sandboxId, name, createdAt } = snapshot;
  return { id, sandboxId, name, status: showStatus(snapshot), createdAt: timeOf(createdAt) };
}
