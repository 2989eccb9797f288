import * as models from '@kubernetes/client-node';
import { parseAllDocuments } from 'yaml';
import { isJsonObject, type JsonObject } from '../../../../shared/json.ts';
import { messageOf } from '../../../../shared/logger.ts';
import { readTextFile } from '../../../../shared/text-file.ts';
import type { Provider } from '../providers.ts';

type Field = { baseName: string; type: string };

const MODELS = models as unknown as Record<string, { attributeTypeMap?: Field[] } | undefined>;

const TOP_LEVEL = ['apiVersion', 'kind', 'metadata', 'spec', 'status'];

/** The part of an exported object that describes that one object, and would make a create fail. */
const INSTANCE_METADATA = [
  'uid',
  'resourceVersion',
  'generation',
  'generateName',
  'creationTimestamp',
  'managedFields',
];

const SCALARS = new Map([
  ['string', 'text: put it in quotes'],
  ['number', 'a number, without quotes'],
  ['boolean', 'true or false, without quotes'],
]);

/** The models call quantities text, but a bare number is one too. */
const QUANTITY = /\.(limits|requests|overhead)\.|\.(sizeLimit|divisor)$/;

/** Reads the YAML that every object of the provider starts from. */
export async function loadTemplate(path: string, provider: Provider): Promise<JsonObject> {
  const text = await readTextFile(path);
  try {
    return parseTemplate(text, provider);
  } catch (error) {
    const line = text.split('\n').findIndex((it) => it.includes('\u00A0')) + 1;
    const hint = line > 0 ? ` (line ${line} has a no-break space)` : '';
    throw new Error(`${path}: ${messageOf(error).replace(/:?\n.*/s, '')}${hint}`, { cause: error });
  }
}

function parseTemplate(text: string, { kind, podField }: Provider): JsonObject {
  // Kubernetes reads YAML 1.1, where `yes` is true and `0644` is octal. Its dates stay text.
  const documents = parseAllDocuments(text, {
    version: '1.1',
    customTags: (tags) =>
      tags.filter((tag) => typeof tag === 'string' || !tag.tag.endsWith(':timestamp')),
  });
  const [problem] = documents.flatMap((document) => document.errors);
  if (problem !== undefined) throw problem;

  const [first, ...more] = documents
    .map((document) => document.toJS() as unknown)
    .filter((value) => value !== null);
  if (first === undefined) throw new Error('is empty');
  if (!isJsonObject(first) || more.length > 0) throw new Error(`must hold one ${kind} object`);
  const stray = Object.keys(first).find((key) => !TOP_LEVEL.includes(key));
  if (stray !== undefined) {
    throw new Error(`${JSON.stringify(stray)} is not a field of a ${kind}: check the indentation`);
  }
  if ((first.kind ?? kind) !== kind) {
    throw new Error(`holds a ${JSON.stringify(first.kind)}, but the provider makes a ${kind}`);
  }

  const { metadata = {}, spec = {} } = withoutNulls(first) as JsonObject;
  if (!isJsonObject(metadata)) throw new Error('metadata must be a mapping');
  if (!isJsonObject(spec)) throw new Error('spec must be a mapping');
  for (const key of INSTANCE_METADATA) delete metadata[key];
  checkShape(metadata, 'V1ObjectMeta', 'metadata');
  checkPodTemplate(spec[podField] ?? {}, `spec.${podField}`);
  return { metadata, spec };
}

/** Throws an `Error` that names the first field of the wrong type. */
export function checkPodTemplate(template: unknown, path: string): void {
  checkShape(withoutNulls(template), 'V1PodTemplateSpec', path);
}

/** A key with nothing after it, as above a commented-out block, says nothing. */
function withoutNulls(value: unknown): unknown {
  if (Array.isArray(value)) return value.filter((item) => item !== null).map(withoutNulls);
  if (!isJsonObject(value)) return value;
  const entries = Object.entries(value).filter(([, item]) => item !== null);
  return Object.fromEntries(entries.map(([key, item]) => [key, withoutNulls(item)]));
}

/**
 * The BatchSandbox CRD takes any pod template, and its controller then cannot decode the object.
 * Fields that the client's models lack may be newer than they are, and pass.
 */
function checkShape(value: unknown, type: string, path: string): void {
  const must = (shape: string): Error => new Error(`${path} must be ${shape}`);
  const scalar = SCALARS.get(type);
  const itemType = /^Array<(.*)>$/.exec(type)?.[1];
  const entryType = /^\{ \[key: string\]: (\w+)/.exec(type)?.[1];
  const fields = MODELS[type]?.attributeTypeMap;
  if (scalar !== undefined) {
    if (typeof value !== type && !QUANTITY.test(path)) throw must(scalar);
  } else if (itemType !== undefined) {
    if (!Array.isArray(value)) throw must('a list');
    value.forEach((item, index) => checkShape(item, itemType, `${path}[${index}]`));
  } else if (entryType !== undefined || fields !== undefined) {
    if (!isJsonObject(value)) throw must('a mapping');
    for (const [key, item] of Object.entries(value)) {
      const inner = entryType ?? fields?.find(({ baseName }) => baseName === key)?.type;
      if (inner !== undefined) checkShape(item, inner, `${path}.${key}`);
    }
  }
}
