import { KindGuard, type Static, type TObject, type TSchema } from '@sinclair/typebox';
import { Value, ValueErrorType, type ValueError } from '@sinclair/typebox/value';
import type { FastifySchemaCompiler } from 'fastify';
import { isJsonObject, type JsonObject } from '../../shared/json.ts';
import { invalidParameter } from '../errors.ts';

const UTF8 = new TextDecoder('utf-8', { fatal: true });

/** The spellings that OpenSandbox takes in a query. */
const BOOLEANS = new Map([
  ...['true', '1', 'yes', 'on'].map((word) => [word, true] as const),
  ...['false', '0', 'no', 'off'].map((word) => [word, false] as const),
]);

/** Bodies arrive as bytes, so a route that takes none never fails over one. */
export const compileValidator: FastifySchemaCompiler<TObject> = ({ schema, httpPart }) => {
  return (data: unknown) => {
    try {
      if (httpPart === 'body') return { value: readInput(schema, parseBody(data)) };
      if (httpPart !== 'headers') return { value: readInput(schema, fromText(schema, data)) };
      readInput(schema, data);
      return true;
    } catch (error) {
      return { error: error as Error };
    }
  };
};

/**
 * Checks a value against its schema, converting nothing. It takes snake_case names, reads `null`
 * as absent, and fills in defaults. The error names the field and never repeats its value.
 */
export function readInput<Schema extends TSchema>(
  schema: Schema,
  value: unknown,
  where = '',
): Static<Schema> {
  const normal = normalise(schema, value, where);
  const error = Value.Errors(schema, normal).First();
  if (error !== undefined) throw invalidParameter(explain(error, where));
  return normal;
}

function parseBody(bytes: unknown): unknown {
  if (!Buffer.isBuffer(bytes) || bytes.length === 0) return undefined;
  try {
    return JSON.parse(UTF8.decode(bytes));
  } catch (error) {
    // The parser's own message quotes the body.
    const position = / at position \d+/.exec(String(error))?.[0] ?? '';
    throw invalidParameter(`The body is not valid JSON in UTF-8${position}.`);
  }
}

/** A query has only text. What does not spell a value of its type stays text, and is refused. */
function fromText(schema: TObject, query: unknown): JsonObject {
  const typed: JsonObject = { ...(query as JsonObject) };
  for (const [name, field] of Object.entries(schema.properties)) {
    for (const spelling of spellingsOf(name, typed)) {
      const texts = [typed[spelling]].flat() as string[];
      const text = texts.at(-1) ?? '';
      if (KindGuard.IsArray(field)) typed[spelling] = texts;
      else if (KindGuard.IsBoolean(field))
        typed[spelling] = BOOLEANS.get(text.toLowerCase()) ?? text;
      else if (KindGuard.IsInteger(field) && /^-?\d{1,15}$/.test(text))
        typed[spelling] = Number(text);
      else typed[spelling] = text;
    }
  }
  return typed;
}

function normalise(schema: TSchema, given: unknown, where: string): unknown {
  const value: unknown = given ?? structuredClone(schema.default);
  if (KindGuard.IsArray(schema) && Array.isArray(value)) {
    return value.map((item, index) => normalise(schema.items, item, `${where}[${index}]`));
  }
  if (!KindGuard.IsObject(schema) || !isJsonObject(value)) return value;
  // A map's keys are the client's own, and stay as they are.
  if (Object.keys(schema.properties).length === 0) return value;

  const normal: JsonObject = {};
  const unread = new Set(Object.keys(value));
  for (const [name, field] of Object.entries(schema.properties)) {
    const [spelling = name, second] = spellingsOf(name, value);
    if (second !== undefined) {
      throw invalidParameter(`${fieldName(where, name)} is given twice, also as ${second}.`);
    }
    unread.delete(spelling);
    const inner = normalise(field, value[spelling], fieldName(where, name));
    if (inner !== undefined) normal[name] = inner;
  }
  const [unknown] = unread;
  if (unknown !== undefined && schema.additionalProperties === false) {
    const known = Object.keys(schema.properties).join(', ');
    throw invalidParameter(`${fieldName(where, unknown)} is not a known field (${known}).`);
  }
  return normal;
}

function spellingsOf(name: string, object: JsonObject): string[] {
  const snake = name.replace(/(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])/g, '_').toLowerCase();
  return [...new Set([name, snake])].filter((spelling) => Object.hasOwn(object, spelling));
}

function fieldName(where: string, name: string): string {
  return where === '' ? name.slice(0, 80) : `${where}.${name.slice(0, 80)}`;
}

function explain({ path, type, schema }: ValueError, where: string): string {
  const field = path
    .split('/')
    .slice(1)
    .map((step) => step.replaceAll('~1', '/').replaceAll('~0', '~'))
    .reduce((at, step) => (/^\d{1,9}$/.test(step) ? `${at}[${step}]` : fieldName(at, step)), where);
  if (type === ValueErrorType.ObjectRequiredProperty) return `${field} is required.`;
  return `${field || 'The body'} must be ${expectation(schema)}.`;
}

function expectation(schema: TSchema): string {
  if (typeof schema['x-expected'] === 'string') return schema['x-expected'];
  if (KindGuard.IsUnion(schema)) return schema.anyOf.map(expectation).join(' or ');
  if (KindGuard.IsLiteral(schema)) return JSON.stringify(schema.const);
  if (KindGuard.IsNull(schema)) return 'null';
  if (KindGuard.IsBoolean(schema)) return 'true or false';
  if (KindGuard.IsInteger(schema)) return `a whole number${range(schema.minimum, schema.maximum)}`;
  if (KindGuard.IsArray(schema))
    return `an array${range(schema.minItems, schema.maxItems, ' items')}`;
  if (KindGuard.IsString(schema))
    return `a string${range(schema.minLength, schema.maxLength, ' characters')}`;
  return 'a JSON object';
}

function range(min?: number, max?: number, unit = ''): string {
  if (max !== undefined) return ` ${unit ? 'of' : 'from'} ${min ?? 0} to ${max}${unit}`;
  return min === undefined ? '' : ` of ${min} or more${unit}`;
}
