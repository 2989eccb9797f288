import { isJsonObject, type JsonObject } from '../../../../shared/json.ts';

/** Lists that merge item by item, with the field that tells their items apart. */
const MERGE_KEYS = new Map([
  ['containers', 'name'],
  ['initContainers', 'name'],
  ['volumes', 'name'],
  ['env', 'name'],
  ['imagePullSecrets', 'name'],
  ['volumeMounts', 'mountPath'],
  ['ports', 'containerPort'],
]);

/** Their items hold one of several alternatives, so a mix of two would be invalid. */
const REPLACED_WHOLE = ['volumes', 'env', 'volumeMounts'];

/** The lists of `securityContext.capabilities`. */
const SETS = ['add', 'drop'];

/**
 * Generated values win, and `null` removes a key. Maps merge deeply and named lists item by item;
 * other lists are replaced.
 */
export function mergeTemplate(template: JsonObject, generated: JsonObject): JsonObject {
  const merged = new Map(Object.entries(template));
  for (const [key, value] of Object.entries(generated)) {
    if (value === null) merged.delete(key);
    else if (value !== undefined) merged.set(key, mergeField(key, merged.get(key), value));
  }
  return Object.fromEntries(merged);
}

function mergeField(key: string, base: unknown, value: unknown): unknown {
  if (isJsonObject(value)) return mergeTemplate(isJsonObject(base) ? base : {}, value);
  if (!Array.isArray(base) || !Array.isArray(value)) return value;
  if (SETS.includes(key)) return [...new Set<unknown>(base.concat(value))];
  const identity = MERGE_KEYS.get(key);
  if (identity === undefined) return value;

  const ours = value.filter(isJsonObject);
  const theirs = base.filter(isJsonObject);
  const twin = (item: JsonObject, among: JsonObject[]): JsonObject | undefined =>
    among.find((other) => other[identity] === item[identity]);
  return [
    ...ours.map((item) =>
      REPLACED_WHOLE.includes(key) ? item : mergeTemplate(twin(item, theirs) ?? {}, item),
    ),
    ...theirs.filter((item) => twin(item, ours) === undefined),
  ];
}
