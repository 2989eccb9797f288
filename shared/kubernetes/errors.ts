import { isJsonObject, parseJsonObject, type JsonObject } from '../json.ts';
import { apiVersionOf, qualifiedName, type Resource } from './resources.ts';

/** One call to the API server, in the terms that RBAC uses. */
export interface Call {
  readonly verb: 'get' | 'list' | 'watch' | 'create' | 'patch' | 'delete';
  readonly resource: Resource;
  /** Absent: every namespace, or a resource that has none. */
  readonly namespace?: string | undefined;
  readonly name?: string;
  readonly subresource?: string | undefined;
}

/**
 * `reason` is the API server's own (`NotFound`, `AlreadyExists`, `Conflict`, `Invalid`,
 * `Forbidden`, `Expired`, …), or one of ours: `Unreachable` (status 0, so a write may or may not
 * have happened), `NotServed` (no such CRD or version) and `NotPermitted` (RBAC).
 */
export class KubernetesError extends Error {
  readonly status: number;
  readonly reason: string;

  constructor(status: number, reason: string, message: string) {
    super(message);
    this.status = status;
    this.reason = reason;
  }

  /** The cluster is away or overloaded, as opposed to having refused. */
  get transient(): boolean {
    return this.status === 0 || this.status === 429 || this.status >= 500;
  }
}

export function hasReason(error: unknown, reason: string): error is KubernetesError {
  return error instanceof KubernetesError && error.reason === reason;
}

const MAX_QUOTED_LENGTH = 1000;
/** A refused patch is quoted with the whole object, tokens and environment included, before its cause. */
const QUOTED_OBJECT = /Invalid value: "(?:\{|map\[)[^"\\]*(?:\\.[^"\\]*)*": /g;
const READS: readonly Call['verb'][] = ['get', 'list', 'watch'];

/** Explains a response that is not a success. */
export function refusalOf(call: Call, status: number, body: string): KubernetesError {
  const answer = parseJsonObject(body);
  const said = typeof answer?.message === 'string' ? answer.message : body.trim();
  const message = said.replace(QUOTED_OBJECT, '').slice(0, MAX_QUOTED_LENGTH);

  if (status === 404 && lacksResource(call, answer, message)) return notServed([call.resource]);
  if (status === 403 && lacksPermission(call, message)) return notPermitted(call, message);
  const reason = typeof answer?.reason === 'string' ? answer.reason : 'Unknown';
  const cause = status === 401 ? 'the credentials were not accepted' : message;
  return new KubernetesError(status, reason, `Cannot ${describe(call)}: ${cause} (${status})`);
}

export function unreachable(call: Call, server: string, cause: string): KubernetesError {
  const message = `Cannot ${describe(call)}: no answer from Kubernetes at ${server} (${cause})`;
  return new KubernetesError(0, 'Unreachable', message);
}

/** `versions` are those of one resource. */
export function notServed(versions: readonly Resource[]): KubernetesError {
  const [name] = versions.map(qualifiedName);
  const tried = versions.map(apiVersionOf).join(' or ');
  const message = `The cluster does not serve ${name} at ${tried}. Install the CRD ${name}.`;
  return new KubernetesError(404, 'NotServed', message);
}

function notPermitted(call: Call, said: string): KubernetesError {
  const role = call.namespace === undefined ? 'ClusterRole' : 'Role';
  const rule = `"${call.verb}" on "${subject(call)}" of API group "${call.resource.group}"`;
  const message = `RBAC forbids to ${describe(call)}. Grant ${rule} in a ${role}. (${said})`;
  return new KubernetesError(403, 'NotPermitted', message);
}

/** A missing object or namespace is named in a `Status`; a path that nothing serves is not. */
function lacksResource({ verb }: Call, answer: JsonObject | undefined, message: string): boolean {
  if (verb === 'list' || verb === 'watch' || answer === undefined) return true;
  const named = isJsonObject(answer.details) && answer.details.name !== undefined;
  return !named && message.includes('could not find the requested resource');
}

/** Quotas and admission policies refuse writes with 403 too, and their own words are the cause. */
function lacksPermission({ verb }: Call, message: string): boolean {
  return READS.includes(verb) || message.includes(` cannot ${verb} resource `);
}

function subject({ resource, subresource }: Call): string {
  return subresource === undefined ? resource.plural : `${resource.plural}/${subresource}`;
}

function describe({ verb, resource, namespace, name }: Call): string {
  const what = name === undefined ? qualifiedName(resource) : `${qualifiedName(resource)} ${name}`;
  return `${verb} ${what}${namespace === undefined ? '' : ` in namespace ${namespace}`}`;
}
