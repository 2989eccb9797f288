import type { IncomingMessage, ServerResponse } from 'node:http';

/** A request, read as the API server's authorizer reads it. */
export interface ApiCall {
  /** The bearer token, which the test kubeconfigs set to their user's name. */
  caller: string;
  verb: string;
  group: string;
  version: string;
  /** With its subresource, as in `pods/log`. */
  resource: string;
  namespace?: string;
  name?: string;
  query: URLSearchParams;
}

const PATH =
  /^\/(?:api|apis\/([^/]+))\/([^/]+)(?:\/namespaces\/([^/]+))?\/([^/]+)(?:\/([^/]+))?(\/[^/]+)?$/;

const WRITES: Record<string, string> = {
  POST: 'create',
  PUT: 'update',
  PATCH: 'patch',
  DELETE: 'delete',
};

export function readCall(request: IncomingMessage): ApiCall {
  const { pathname, searchParams: query } = new URL(request.url!, 'http://cluster');
  const [, group = '', version = '', namespace, plural = pathname, name, subresource = ''] =
    PATH.exec(pathname) ?? [];
  const read = name ? 'get' : query.get('watch') === 'true' ? 'watch' : 'list';
  return {
    caller: request.headers.authorization?.replace(/^Bearer /, '') ?? '',
    verb: WRITES[request.method!] ?? read,
    group,
    version,
    resource: plural + subresource,
    namespace,
    name,
    query,
  };
}

export function sendStatus(
  response: ServerResponse,
  code: number,
  reason: string,
  message: string,
) {
  response.writeHead(code, { 'content-type': 'application/json' });
  response.end(JSON.stringify({ kind: 'Status', status: 'Failure', code, reason, message }));
}

/** In the words of Kubernetes' RBAC authorizer. */
export function forbid(response: ServerResponse, call: ApiCall) {
  const { caller, verb, resource, group, namespace } = call;
  const where = namespace ? `in the namespace "${namespace}"` : 'at the cluster scope';
  const denial = `User "${caller}" cannot ${verb} resource "${resource}" in API group "${group}"`;
  sendStatus(response, 403, 'Forbidden', `${resource} is forbidden: ${denial} ${where}`);
}
