import { randomUUID } from 'node:crypto';
import type { IncomingMessage, ServerResponse } from 'node:http';
import { json } from 'node:stream/consumers';
import { sendStatus, type ApiCall } from '../kubernetes/api-call.ts';
import type { Cluster } from '../kubernetes/cluster.ts';
import type { Scope } from '../scope.ts';
import type { Item } from './world.ts';

const SERVED = ['pods', 'events', 'secrets', 'persistentvolumeclaims', 'runtimeclasses'];

/** The built-in resources that the test API server lacks, scripted: get, list, create and logs. */
export class CoreResources {
  readonly pods = new Map<string, Item>();
  readonly events = new Map<string, Item>();
  readonly secrets = new Map<string, Item>();
  readonly persistentvolumeclaims = new Map<string, Item>();
  readonly runtimeclasses = new Map([['gvisor', { metadata: { name: 'gvisor' } }]]);
  readonly logs = new Map<string, string>();

  constructor(scope: Scope, cluster: Cluster) {
    const unmount = cluster.mount((call, request, response) => {
      if (call.resource === 'pods/log') this.#sendLog(call, response);
      else if (SERVED.includes(call.resource)) void this.#serve(call, request, response);
      else return false;
      return true;
    });
    scope.teardown(unmount);
  }

  recordEvent({ kind, metadata }: Item, type: string, reason: string, message: string) {
    const involvedObject = { kind, name: metadata.name, uid: metadata.uid };
    const name = `${metadata.uid}.${reason}`;
    const event = { involvedObject, type, reason, message, lastTimestamp: new Date().toJSON() };
    this.events.set(name, { metadata: { name, uid: name, resourceVersion: '1' }, ...event });
  }

  async #serve(call: ApiCall, request: IncomingMessage, response: ServerResponse) {
    const objects: Map<string, Item> = this[call.resource];
    const send = (status: number, body: object) =>
      response.writeHead(status, { 'content-type': 'application/json' }).end(JSON.stringify(body));
    if (call.verb === 'list') {
      const items = [...objects.values()].filter((object) => isSelected(object, call.query));
      return send(200, { metadata: { resourceVersion: '1' }, items });
    }
    if (call.verb === 'get') {
      const object = objects.get(call.name!);
      if (object !== undefined) return send(200, object);
      return sendStatus(response, 404, 'NotFound', `${call.resource} "${call.name}" not found`);
    }
    if (call.verb !== 'create')
      return sendStatus(response, 405, 'MethodNotAllowed', 'not scripted');
    const object = (await json(request)) as Item;
    const { name } = object.metadata;
    if (objects.has(name)) return sendStatus(response, 409, 'AlreadyExists', `${name} exists`);
    objects.set(name, { ...object, metadata: { ...object.metadata, uid: randomUUID() } });
    return send(201, objects.get(name)!);
  }

  #sendLog({ name, query }: ApiCall, response: ServerResponse) {
    const log = this.logs.get(name!);
    if (log === undefined) return sendStatus(response, 400, 'BadRequest', 'is waiting to start');
    const lines = log.match(/.*\n/g) ?? [];
    response.end(lines.slice(-Number(query.get('tailLines') ?? 0)).join(''));
  }
}

/** Selectors of one `key=value` each. */
function isSelected(object: Item, query: URLSearchParams): boolean {
  const [label, labelValue] = query.get('labelSelector')?.split('=') ?? [];
  const [field, fieldValue] = query.get('fieldSelector')?.split('=') ?? [];
  return (
    (!label || object.metadata.labels?.[label] === labelValue) &&
    (!field || field.split('.').reduce((part, key) => part?.[key], object) === fieldValue)
  );
}
