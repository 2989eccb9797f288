import type { IncomingMessage } from 'node:http';
import { parseJsonObject } from '../json.ts';
import { Connection, type ConnectionOptions, type Query } from './connection.ts';
import { hasReason, notServed, refusalOf, unreachable, type Call } from './errors.ts';
import type { KubernetesObject } from './objects.ts';
import { apiVersionOf, type Resource } from './resources.ts';

/** Which objects of a resource. Without a namespace, those of all. */
export interface Selection {
  readonly namespace?: string | undefined;
  readonly labelSelector?: string | undefined;
  readonly fieldSelector?: string | undefined;
}

export interface Page<T> {
  readonly items: T[] | null;
  readonly metadata: { readonly resourceVersion: string; readonly continue?: string };
}

export interface WatchEvent<T> {
  readonly type: 'ADDED' | 'MODIFIED' | 'DELETED' | 'BOOKMARK';
  readonly object: T;
}

export interface DeleteOptions {
  readonly gracePeriodSeconds?: number;
  readonly propagationPolicy?: 'Background' | 'Foreground' | 'Orphan';
  readonly preconditions?: { readonly uid?: string; readonly resourceVersion?: string };
}

const PAGE_SIZE = 500;

/** A field that the schema does not know is an error, where it would be dropped in silence. */
const STRICT = { fieldValidation: 'Strict' };

export async function connectKubernetes(options: ConnectionOptions): Promise<KubernetesClient> {
  return new KubernetesClient(await Connection.open(options));
}

/** The API's verbs on plain JSON, for any resource. Calls reject with `KubernetesError`. */
export class KubernetesClient {
  readonly connection: Connection;

  constructor(connection: Connection) {
    this.connection = connection;
  }

  /** `undefined` means that the object is known not to exist. */
  get<T = KubernetesObject>(
    resource: Resource,
    namespace: string | undefined,
    name: string,
  ): Promise<T | undefined> {
    return unlessMissing(this.#json<T>({ verb: 'get', resource, namespace, name }));
  }

  async list<T = KubernetesObject>(resource: Resource, selection: Selection = {}): Promise<T[]> {
    const items: T[] = [];
    for await (const page of this.pages<T>(resource, selection)) items.push(...(page.items ?? []));
    return items;
  }

  /** One consistent list, in parts, so that a reader need not hold every whole object at once. */
  async *pages<T>(resource: Resource, selection: Selection): AsyncGenerator<Page<T>> {
    const { namespace, labelSelector, fieldSelector } = selection;
    let next: string | undefined;
    do {
      const query = { labelSelector, fieldSelector, limit: PAGE_SIZE, continue: next };
      const page: Page<T> = await this.#json({ verb: 'list', resource, namespace }, query);
      next = page.metadata.continue;
      yield page;
    } while (next);
  }

  /** Fills in `apiVersion` and `kind`. */
  create<T = KubernetesObject>(
    resource: Resource,
    namespace: string | undefined,
    object: object,
  ): Promise<T> {
    const body = { ...object, apiVersion: apiVersionOf(resource), kind: resource.kind };
    return this.#json({ verb: 'create', resource, namespace }, STRICT, body);
  }

  /**
   * A merge patch: `null` removes a key. With `metadata.resourceVersion` in it, it fails with
   * `Conflict` unless that version is still the current one.
   */
  patch<T = KubernetesObject>(
    resource: Resource,
    namespace: string | undefined,
    name: string,
    patch: object,
    subresource?: string,
  ): Promise<T> {
    return this.#json({ verb: 'patch', resource, namespace, name, subresource }, STRICT, patch);
  }

  /** Resolves to whether there was such an object. */
  async delete(
    resource: Resource,
    namespace: string | undefined,
    name: string,
    options: DeleteOptions = {},
  ): Promise<boolean> {
    const call: Call = { verb: 'delete', resource, namespace, name };
    return (await unlessMissing(this.connection.call(call, {}, options))) !== undefined;
  }

  /** The first of these versions of one resource that the cluster serves. */
  async served(versions: readonly Resource[], namespace?: string): Promise<Resource> {
    // A list, not the discovery document: it shows as well that the resource may be read.
    for (const resource of versions) {
      try {
        await this.connection.call({ verb: 'list', resource, namespace }, { limit: 1 });
        return resource;
      } catch (error) {
        if (!hasReason(error, 'NotServed')) throw error;
      }
    }
    throw notServed(versions);
  }

  /** Resolves once the watch is open. Its events end with the connection, or throw an `ERROR`. */
  async watch<T>(
    resource: Resource,
    { namespace, labelSelector, fieldSelector }: Selection,
    from: { resourceVersion: string; timeoutSeconds: number },
    signal: AbortSignal,
  ): Promise<AsyncGenerator<WatchEvent<T>>> {
    const call: Call = { verb: 'watch', resource, namespace };
    const query = { watch: true, allowWatchBookmarks: true, labelSelector, fieldSelector, ...from };
    return eventsOf(call, await this.connection.stream(call, query, signal));
  }

  close(): void {
    this.connection.close();
  }

  async #json<T>(call: Call, query?: Query, body?: object): Promise<T> {
    const answer = parseJsonObject(await this.connection.call(call, query, body));
    if (answer?.metadata !== undefined) return answer as T;
    throw unreachable(call, this.connection.server, 'the reply is not a Kubernetes object');
  }
}

async function unlessMissing<T>(answer: Promise<T>): Promise<T | undefined> {
  try {
    return await answer;
  } catch (error) {
    if (hasReason(error, 'NotFound')) return undefined;
    throw error;
  }
}

async function* eventsOf<T>(call: Call, response: IncomingMessage): AsyncGenerator<WatchEvent<T>> {
  for await (const line of linesOf(response)) {
    const event = parseJsonObject(line);
    if (event === undefined) throw refusalOf(call, 502, 'an event is not valid JSON');
    if (event.type === 'ERROR') {
      const status = event.object as { code?: number };
      throw refusalOf(call, status.code ?? 500, JSON.stringify(status));
    }
    yield event as unknown as WatchEvent<T>;
  }
}

async function* linesOf(response: IncomingMessage): AsyncGenerator<string> {
  let unfinished = '';
  try {
    for await (const chunk of response.setEncoding('utf8') as AsyncIterable<string>) {
      const lines = (unfinished + chunk).split('\n');
      unfinished = lines.pop() ?? '';
      yield* lines.filter((line) => line.trim() !== '');
    }
  } catch {
    // A cut connection is an end like any other: the next watch goes on from the last whole event.
  }
}
