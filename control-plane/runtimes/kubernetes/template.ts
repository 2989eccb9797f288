import { parseAllDocuments } from 'yaml';
import { isJsonObject, type JsonObject } from '../../../shared/json.ts';
import { messageOf } from '../../../shared/logger.ts';
import { readTextFile } from '../../../shared/text-file.ts';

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

/** The part of an exported object that describes that one object, and would make a create fail. */
const INSTANCE_METADATA = [
  'uid',
  'resourceVersion',
  'generation',
  'generateName',
  'creationTimestamp',
  'managedFields',
];

const MAPPINGS = ['metadata', 'spec', 'template', 'podTemplate'];
const TEXT_MAPS = ['labels', 'annotations', 'nodeSelector'];
const TOP_LEVEL = ['apiVersion', 'kind', 'metadata', 'spec', 'status'];

/** Reads the YAML that every object of `kind` starts from. */
export async function loadTemplate(path: string, kind: string): Promise<JsonObject> {
  const text = await readTextFile(path);
  try {
    return parseTemplate(text, kind);
  } catch (error) {
    throw new Error(`${path}: ${messageOf(error).replace(/:?\n.*/s, '')}`, { cause: error });
  }
}

function parseTemplate(text: string, kind: string): JsonObject {
  // Kubernetes reads YAML 1.1, where `yes` is true and `0644` is octal. Its dates stay text.
  const documents = parseAllDocuments(text, {
    version: '1.1',
    customTags: (tags) =>
      tags.filter((tag) => typeof tag === 'string' || !tag.tag.endsWith(':timestamp')),
  });
  const [problem] = documents.flatMap((document) => document.errors);
  if (problem !== undefined) throw problem;

  const [first = {}, ...more] = documents
    .map((document): unknown => document.toJS())
    .filter((value) => value !== null);
  if (!isJsonObject(first) || more.length > 0) throw new Error(`must hold one ${kind} object`);
  const stray = Object.keys(first).find((key) => !TOP_LEVEL.includes(key));
  if (stray !== undefined) {
    throw new Error(`${JSON.stringify(stray)} is not a field of a ${kind}: check the indentation`);
  }
  if ((first.kind ?? kind) !== kind) {
    throw new Error(`holds a ${JSON.stringify(first.kind)}, but the provider makes a ${kind}`);
  }

  const metadata = tidy(first.metadata ?? {}, ['metadata']) as JsonObject;
  for (const key of INSTANCE_METADATA) delete metadata[key];
  return { metadata, spec: tidy(first.spec ?? {}, ['spec']) };
}

/**
 * Drops keys with nothing after them, and checks the shapes that the merge relies on. The
 * BatchSandbox CRD takes any pod template, and its controller cannot read one of the wrong shape.
 */
function tidy(value: unknown, path: string[]): unknown {
  const [parent = '', key = ''] = ['', ...path].slice(-2);
  const must = (shape: string): Error => new Error(`${path.join('.')} must be ${shape}`);
  if (TEXT_MAPS.includes(parent) || (key === 'value' && path.at(-3) === 'env')) {
    if (typeof value !== 'string') throw must('text: put it in quotes');
    return value;
  }
  if (MERGE_KEYS.has(key) && !Array.isArray(value)) throw must('a list');
  const isMapping = MAPPINGS.includes(key) || TEXT_MAPS.includes(key) || MERGE_KEYS.has(parent);
  if (isMapping && !isJsonObject(value)) throw must('a mapping');
  if (typeof value !== 'object' || value === null) return value;

  const entries = Object.entries(value)
    .filter(([, item]) => item !== null)
    .map(([name, item]) => [name, tidy(item, [...path, name])] as const);
  return Array.isArray(value) ? entries.map(([, item]) => item) : Object.fromEntries(entries);
}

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
