import type { ServerResponse } from 'node:http';
import { Type } from '@sinclair/typebox';
import { Gauge } from 'prom-client';
import { MAX_LOOKUP_IDS, ROUTE_FEED_PATH, ROUTE_LOOKUP_PATH } from '../../../shared/route-feed.ts';
import type { Api, ApiParts } from '../parts.ts';
import { feedRoutes } from '../route-feed.ts';

const tags = ['Gateways'];
const config = { access: 'gateway' } as const;

/** What a gateway with `--provider-type server` reads. */
export function addGatewayRoutes(api: Api, { routes, registry }: ApiParts): void {
  const feeds = new Set<ServerResponse>();
  let isClosing = false;
  new Gauge({
    name: 'opensandbox_server_route_feeds',
    help: 'Gateways that are reading the route feed.',
    registers: [registry],
    collect() {
      this.set(feeds.size);
    },
  });

  api.addHook('preClose', (done) => {
    isClosing = true;
    for (const feed of feeds) feed.destroy();
    done();
  });

  api.get(
    ROUTE_FEED_PATH,
    {
      config,
      exposeHeadRoute: false,
      schema: { tags, summary: 'Every route, then each change, as one JSON message a line' },
    },
    async (_request, reply) => {
      await routes.lookup([]);
      const feed = reply.hijack().raw;
      if (isClosing || feed.destroyed) return void feed.destroy();
      feed.writeHead(200, {
        'Content-Type': 'application/x-ndjson',
        'Cache-Control': 'no-store',
        // Keeps an nginx in between from holding changes back.
        'X-Accel-Buffering': 'no',
      });
      feeds.add(feed.once('close', () => feeds.delete(feed)));
      feedRoutes(routes, feed);
    },
  );

  api.post(
    ROUTE_LOOKUP_PATH,
    {
      config,
      schema: {
        tags,
        summary: 'The routes of those sandboxes that exist',
        body: Type.Object({ ids: Type.Array(Type.String(), { maxItems: MAX_LOOKUP_IDS }) }),
      },
    },
    async ({ body }) => ({ routes: await routes.lookup(body.ids) }),
  );
}
