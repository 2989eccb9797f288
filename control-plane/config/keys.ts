import {
  Type,
  type IntegerOptions,
  type NumberOptions,
  type StringOptions,
  type TArray,
  type TBoolean,
  type TInteger,
  type TLiteral,
  type TNumber,
  type TObject,
  type TProperties,
  type TRecord,
  type TString,
  type TUnion,
} from '@sinclair/typebox';

// The kinds of config key. A description also serves the skeleton file and the manual.

/** Longer waits overflow `setTimeout`, which then fires at once. */
const MAX_TIMER_SECONDS = 2_000_000;

/** A table that is filled with its defaults when the file leaves it out. */
export function section<Keys extends TProperties>(keys: Keys): TObject<Keys> {
  return Type.Object(keys, { default: {} });
}

export function text(description: string, options: StringOptions = {}): TString {
  return Type.String({ description, ...options });
}

/** A leading `~` stands for the home folder. */
export function path(description: string, fallback?: string): TString {
  return text(description, { minLength: 1, isPath: true, ...orDefault(fallback) });
}

export function flag(description: string, fallback: boolean): TBoolean {
  return Type.Boolean({ description, default: fallback });
}

export function whole(description: string, fallback?: number, range?: IntegerOptions): TInteger {
  return Type.Integer({ description, minimum: 1, ...orDefault(fallback), ...range });
}

export function amount(description: string, fallback: number, range?: NumberOptions): TNumber {
  return Type.Number({ description, minimum: 0, default: fallback, ...range });
}

/** A wait that a timer measures. It may be a fraction. */
export function seconds(description: string, fallback: number, minimum = 0.001): TNumber {
  return amount(description, fallback, { minimum, maximum: MAX_TIMER_SECONDS });
}

export function choice<const Word extends string>(
  description: string,
  words: readonly Word[],
  fallback?: NoInfer<Word>,
): TUnion<TLiteral<Word>[]> {
  const literals = words.map((word) => Type.Literal(word));
  return Type.Union<TLiteral<Word>[]>(literals, { description, ...orDefault(fallback) });
}

export function list(
  description: string,
  fallback: string[] = [],
  item = Type.String(),
): TArray<TString> {
  return Type.Array(item, { description, default: fallback });
}

export function table(description: string, fallback?: object): TRecord<TString, TString> {
  return Type.Record(Type.String(), Type.String(), {
    description,
    additionalProperties: false,
    ...orDefault(fallback),
  });
}

function orDefault(fallback: unknown): { default?: unknown } {
  return fallback === undefined ? {} : { default: fallback };
}
