import { isJsonObject, type JsonObject } from '../../shared/json.ts';
import type { Problem } from './problem.ts';
import { getKey } from './sources.ts';

/** Tables of OpenSandbox 1.2 that would mislead if they were ignored, with what to do instead. */
const TABLES = [
  { parent: '', name: 'tenants', instead: 'run one server, with its own key, for each tenant' },
  { parent: '', name: 'otel', instead: 'scrape /metrics instead' },
  { parent: 'egress', name: 'upstream_proxy', instead: 'set the proxy up in the egress image' },
];

/** Takes the keys of features that this server lacks out of the file, and refuses those in use. */
export function takeUnsupported(file: JsonObject): Problem[] {
  const problems: Problem[] = [];
  const refuse = (key: string, text: string): number => problems.push({ key, text });

  for (const { parent, name, instead } of TABLES) {
    const table = take(parent === '' ? file : file[parent], name);
    if (table === undefined || (isJsonObject(table) && table.enabled === false)) continue;
    refuse(parent ? `${parent}.${name}` : name, `is not supported. Remove it, and ${instead}.`);
  }

  // Without the type that selects it, this table has no effect in OpenSandbox either.
  take(file.store, 'postgresql');
  if (getKey(file, 'store.type') === 'postgresql') {
    take(file.store, 'type');
    refuse('store.type', '"postgresql" is not supported. Use "sqlite".');
  }

  for (const name of isJsonObject(file.kubernetes) ? Object.keys(file.kubernetes) : []) {
    if (!/^(fastpath|template)_/.test(name)) continue;
    take(file.kubernetes, name);
    refuse(`kubernetes.${name}`, 'belongs to fast-sandbox, which is not supported. Remove it.');
  }
  return problems;
}

function take(table: unknown, name: string): unknown {
  if (!isJsonObject(table)) return undefined;
  const value = table[name];
  delete table[name];
  return value;
}
