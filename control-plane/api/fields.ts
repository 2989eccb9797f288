import {
  Type,
  type ObjectOptions,
  type TObject,
  type TProperties,
  type TSchema,
  type TUnsafe,
} from '@sinclair/typebox';

// Building blocks of the schemas, which give validation, types and the OpenAPI document.

/** An object in which an unknown field is an error. At the top of a body, it is ignored. */
export function closed<Fields extends TProperties>(
  fields: Fields,
  options?: ObjectOptions,
): TObject<Fields> {
  return Type.Object(fields, { additionalProperties: false, ...options });
}

/** A client may leave it out, and a handler always finds it. */
export function defaulted<Schema extends TSchema>(schema: Schema, value: Schema['static']): Schema {
  return Type.Optional({ ...schema, default: value }) as unknown as Schema;
}

/** `Type.Record` would leave unchecked the values of keys that hold a line break. */
export function mapOf<Schema extends TSchema>(
  values: Schema,
  description: string,
): TUnsafe<Record<string, Schema['static']>> {
  return Type.Unsafe(Type.Object({}, { additionalProperties: values, description }));
}

export function oneOf<const Word extends string>(...words: Word[]): TUnsafe<Word> {
  return Type.Unsafe(Type.Union(words.map((word) => Type.Literal(word))));
}

export const NullableString = Type.Union([Type.String(), Type.Null()]);
export const Time = Type.String({ format: 'date-time' });
export const Port = Type.Integer({ minimum: 1, maximum: 65_535 });
export const NoContent = Type.Null({ description: 'Done. No body.' });
export const SandboxPath = Type.Object({ sandboxId: Type.String() });

/** `x-expected` words the pattern for error messages. */
export function dnsLabel(maxLength: number): ReturnType<typeof Type.String> {
  return Type.String({
    pattern: '^[a-z0-9]([-a-z0-9]*[a-z0-9])?$',
    maxLength,
    'x-expected': `up to ${maxLength} of a-z, 0-9 and "-", with no "-" at either end`,
  });
}

export function timeOf(unixMs: number): string {
  return new Date(unixMs).toISOString();
}
