import { API_KEY, type TestServer } from '../../support/control-plane.ts';

/** Pool options for our server's process runtime, whose sandboxes have no execd to ping. */
export function processPoolOptions(port: number) {
  return {
    connectionConfig: { domain: `127.0.0.1:${port}`, apiKey: API_KEY, disableMetrics: true },
    creationSpec: { image: 'unused', entrypoint: ['sleep', '3600'] },
    warmupSkipHealthCheck: true,
    acquireSkipHealthCheck: true,
  };
}

export async function idsOn(server: TestServer): Promise<string[]> {
  const ids: string[] = [];
  for (let page = 1; ; page++) {
    const { body } = await server.call('GET', `/v1/sandboxes?pageSize=200&page=${page}`);
    ids.push(...body.items.map(({ id }: { id: string }) => id));
    if (!body.pagination.hasNextPage) return ids.sort();
  }
}
