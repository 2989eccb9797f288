import { homedir } from 'node:os';
import { KindGuard, type TObject, type TSchema } from '@sinclair/typebox';
import { Value } from '@sinclair/typebox/value';
import { closest, distance } from 'fastest-levenshtein';
import { isJsonObject, type JsonObject } from '../../shared/json.ts';
import type { Problem } from './problem.ts';
import { ConfigSchema, type Config } from './schema.ts';

export interface Shaped {
  /** Only a `Config` if there are no errors. */
  config: Config;
  errors: Problem[];
  warnings: Problem[];
}

/** Checks each key by itself, fills in the defaults, and expands `~`. */
export function shapeConfig(file: JsonObject): Shaped {
  const found = { errors: [], warnings: [] };
  return { config: shapeTable(ConfigSchema, file, '', found) as Config, ...found };
}

/** Every key that takes a value, under its dotted name. */
export function configKeys(schema: TObject = ConfigSchema, prefix = ''): [string, TSchema][] {
  return Object.entries(schema.properties).flatMap(([name, inner]): [string, TSchema][] =>
    KindGuard.IsObject(inner) ? configKeys(inner, `${prefix}${name}.`) : [[prefix + name, inner]],
  );
}

export function expandHome(path: string): string {
  return path.replace(/^~(?=$|[/\\])/, homedir);
}

type Found = Omit<Shaped, 'config'>;

function shapeTable(schema: TObject, given: JsonObject, prefix: string, found: Found): JsonObject {
  for (const name of Object.keys(given)) {
    if (Object.hasOwn(schema.properties, name)) continue;
    const text = `is not a known key, and is ignored. The nearest is ${nearest(name, prefix, schema)}.`;
    found.warnings.push({ key: prefix + name, text });
  }
  const shaped: JsonObject = {};
  for (const [name, inner] of Object.entries(schema.properties)) {
    const value: unknown = unquote(inner, given[name]) ?? structuredClone(inner.default);
    if (value === undefined && KindGuard.IsOptional(inner)) continue;
    const key = prefix + name;
    if (KindGuard.IsObject(inner) && isTable(value)) {
      shaped[name] = shapeTable(inner, value, `${key}.`, found);
    } else if (!(value instanceof Date) && Value.Check(inner, value)) {
      shaped[name] = expandPaths(inner, value);
    } else {
      const verb = value === undefined ? 'is missing. Set it to' : 'must be';
      found.errors.push({ key, text: `${verb} ${expectation(inner)}.` });
    }
  }
  return shaped;
}

/** OpenSandbox takes "" for "not set", and numbers and flags in quotes, which templates write. */
function unquote(schema: TSchema, value: unknown): unknown {
  if (typeof value !== 'string') return value;
  if (value === '' && KindGuard.IsOptional(schema)) return undefined;
  if (KindGuard.IsBoolean(schema) && /^(true|false)$/i.test(value)) return /^t/i.test(value);
  const isNumeric = KindGuard.IsInteger(schema) || KindGuard.IsNumber(schema);
  return isNumeric && /^\d+(\.\d+)?$/.test(value) ? Number(value) : value;
}

function isTable(value: unknown): value is JsonObject {
  return isJsonObject(value) && !(value instanceof Date);
}

function expandPaths(schema: TSchema, value: unknown): unknown {
  if (KindGuard.IsArray(schema) && Array.isArray(value)) {
    return value.map((item) => expandPaths(schema.items, item));
  }
  return schema.isPath === true && typeof value === 'string' ? expandHome(value) : value;
}

/** A slip of the pen in the same table, else the right name in the wrong table. */
function nearest(name: string, prefix: string, schema: TObject): string {
  const sibling = closest(name.toLowerCase(), Object.keys(schema.properties));
  const elsewhere = configKeys().find(([key]) => key.endsWith(`.${name}`))?.[0];
  return distance(name.toLowerCase(), sibling) > 2 && elsewhere ? elsewhere : prefix + sibling;
}

function expectation(schema: TSchema): string {
  if (KindGuard.IsUnion(schema)) {
    return `one of ${schema.anyOf.map((word) => JSON.stringify(word.const)).join(', ')}`;
  }
  if (KindGuard.IsInteger(schema) || KindGuard.IsNumber(schema)) {
    const kind = KindGuard.IsInteger(schema) ? 'a whole number' : 'a number';
    const top = schema.maximum === undefined ? 'up' : `to ${schema.maximum}`;
    return `${kind} from ${schema.minimum} ${top}`;
  }
  if (KindGuard.IsBoolean(schema)) return 'true or false';
  if (KindGuard.IsString(schema)) return `${schema.minLength ? 'non-empty ' : ''}text in quotes`;
  if (KindGuard.IsRecord(schema)) return 'a table of quoted values, such as { name = "value" }';
  if (!KindGuard.IsArray(schema)) return 'a table, under a [heading] of its own';
  if (!KindGuard.IsObject(schema.items)) return 'a list of quoted texts, such as ["a", "b"]';
  const fields = Object.keys(schema.items.properties).map((name) => `${name} = "..."`);
  return `a list such as [{ ${fields.join(', ')} }]`;
}
