import { Type } from '@sinclair/typebox';
import { gatewayEndpoint } from '../endpoint.ts';
import { Port, SandboxPath, Time, timeOf } from '../fields.ts';
import type { Api, ApiParts } from '../parts.ts';
import { proxyPrefix } from '../proxy/address.ts';

const LINK_LIFE_MS = 3_600_000;

const schema = {
  tags: ['Traffic'],
  summary: 'A link that opens a port in a browser, without the API key',
  params: SandboxPath,
  body: Type.Object({ port: Port }),
  response: {
    200: Type.Object(
      { url: Type.String(), expiresAt: Time },
      { description: 'The link, relative to this server.' },
    ),
  },
};

export function addLinkRoutes(
  api: Api,
  { config: { ingress }, sandboxes, passes }: ApiParts,
): void {
  api.post('/sandboxes/:sandboxId/links', { schema }, async ({ params, body: { port } }) => {
    const sandbox = await sandboxes.get(params.sandboxId);
    const until = Date.now() + LINK_LIFE_MS;
    const expiresAt = timeOf(until);
    const isSecure = sandbox.secureAccessToken !== undefined;
    // A host of its own suits an app best: it keeps its cookies, its storage and its absolute paths.
    if (ingress.gateway.route.mode === 'wildcard' && (!isSecure || ingress.secure_access)) {
      const expires = isSecure ? BigInt(until) / 1000n : undefined;
      return { url: `//${gatewayEndpoint(ingress, sandbox, port, expires).endpoint}/`, expiresAt };
    }
    const pass = await passes.issue(sandbox.id, port, until);
    return { url: `${proxyPrefix(sandbox.id, port, pass)}/`, expiresAt };
  });
}
