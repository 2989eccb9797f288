import { Type } from '@sinclair/typebox';
import { Client, errors, type Dispatcher } from 'undici';
import { EGRESS_AUTH_HEADER } from '../../../shared/header-names.ts';
import { authority, targetOf, type Target } from '../../../shared/route.ts';
import { ApiError, invalidParameter, lifecycleError } from '../../errors.ts';
import { statusOf } from '../../lifecycle/status.ts';
import { EGRESS_PORT } from '../../runtimes/egress-env.ts';
import { whenGone } from '../client-gone.ts';
import { apiError, type API_ERRORS } from '../errors.ts';
import { SandboxPath } from '../fields.ts';
import type { Api, ApiParts } from '../parts.ts';

const TIMEOUT_MS = 30_000;
const VAULT = '/credential-vault';
const NamedPath = Type.Object({ sandboxId: Type.String(), name: Type.String() });

/** Our path under a sandbox, the sidecar's own if it differs, and the methods. */
const RELAYS = [
  { path: '/networkpolicy', to: '/policy', methods: ['GET', 'PUT', 'PATCH', 'DELETE'] },
  { path: VAULT, methods: ['POST', 'GET', 'PATCH', 'DELETE'] },
  { path: `${VAULT}/credentials`, methods: ['GET'] },
  { path: `${VAULT}/credentials/:name`, methods: ['GET'] },
  { path: `${VAULT}/bindings`, methods: ['GET'] },
  { path: `${VAULT}/bindings/:name`, methods: ['GET'] },
];

/** Calls that the egress sidecar answers. The server adds its token, and judges no body. */
export function addSidecarRoutes(api: Api, { config, sandboxes, routes, backend }: ApiParts): void {
  async function findSidecar(
    id: string,
    signal: AbortSignal,
  ): Promise<{ target: Target; token: string }> {
    const sandbox = await sandboxes.getStarted(id, signal);
    if (sandbox.egressToken === undefined) {
      const message = `Sandbox ${sandbox.id} was created without a networkPolicy, so it has no sidecar.`;
      throw apiError('EGRESS::NO_SIDECAR', message);
    }
    const [route] = await routes.lookup([sandbox.id]);
    const target = route?.state === 'ready' ? targetOf(route, EGRESS_PORT) : undefined;
    if (target !== undefined) return { target, token: sandbox.egressToken };
    const code =
      backend.runtime.dialect === 'DOCKER'
        ? 'DOCKER::SANDBOX_NOT_RUNNING'
        : 'KUBERNETES::INVALID_STATE';
    throw lifecycleError(
      code,
      `Sandbox ${sandbox.id} is ${statusOf(sandbox).state}, and its sidecar cannot be reached.`,
    );
  }

  for (const { path, to = path, methods } of RELAYS) {
    const params = path.endsWith(':name') ? NamedPath : SandboxPath;
    api.route({
      method: methods,
      url: `/sandboxes/:sandboxId${path}`,
      exposeHeadRoute: false,
      schema: { tags: ['Egress'], summary: `Relayed to the sidecar's ${to}`, params },
      handler: async (request, reply) => {
        const { sandboxId, name = '' } = request.params as { sandboxId: string; name?: string };
        if (/^\.\.?$/.test(name)) throw invalidParameter('name must not be "." or "..".');
        const gone = whenGone(reply.raw);
        const { target, token } = await findSidecar(sandboxId, gone);
        const { status, body } = await callSidecar(target, config.limits.request_body_bytes, {
          method: request.method,
          path: target.pathPrefix + to.replace(':name', encodeURIComponent(name)),
          headers: { [EGRESS_AUTH_HEADER]: token, 'Content-Type': 'application/json' },
          body: request.body as Buffer | undefined,
          signal: gone,
        });
        if (status >= 300) throw explainRefusal(status, body.replaceAll(token, '***'));
        return reply.code(status).type('application/json').send(body);
      },
    });
  }
}

/** The sidecar shares a network with untrusted code, so its reply is bounded in time and size. */
async function callSidecar(
  { host, port }: Target,
  maxResponseSize: number,
  call: Dispatcher.RequestOptions,
): Promise<{ status: number; body: string }> {
  const client = new Client(`http://${authority(host, port)}`, { maxResponseSize });
  const timer = setTimeout(() => void client.destroy(new errors.HeadersTimeoutError()), TIMEOUT_MS);
  try {
    const { statusCode: status, body } = await client.request(call);
    return { status, body: await body.text() };
  } catch (error) {
    if (error instanceof errors.HeadersTimeoutError) {
      throw apiError('BACKEND_TIMEOUT', 'The egress sidecar did not answer in time.');
    }
    throw error instanceof errors.ResponseExceededMaxSizeError
      ? apiError('BACKEND_RESPONSE_FAILED', "The egress sidecar's reply is too large.")
      : apiError('BACKEND_CONNECTION_FAILED', 'The egress sidecar cannot be reached.');
  } finally {
    clearTimeout(timer);
    await client.destroy();
  }
}

/** A 4xx is the client's to mend, and keeps its status. A 401 is not: the token was ours. */
function explainRefusal(status: number, body: string): ApiError {
  const message = `The egress sidecar answered ${status}: ${body.trim().slice(0, 500)}`;
  if (status < 400 || status >= 500 || status === 401)
    return apiError('BACKEND_RESPONSE_FAILED', message);
  return new ApiError(status, 'EGRESS::REFUSED' satisfies keyof typeof API_ERRORS, message);
}
