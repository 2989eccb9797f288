import { InvalidArgumentException } from './errors.ts';

export interface Rule {
  expected: string;
  accepts(value: unknown): boolean;
}

function range(min: number, max: number, unit: string): Rule {
  return {
    expected: `a number of ${unit} from ${min} to ${max}`,
    accepts: (value) => typeof value === 'number' && value >= min && value <= max,
  };
}

/** A longer timer would fire at once. */
const MAX_TIMER_SECONDS = 2_147_483;
const MAX_LIFE_SECONDS = 2 ** 31 - 1;

export const timerSeconds = (min: number): Rule => range(min, MAX_TIMER_SECONDS, 'seconds');
export const timerMillis = (min: number): Rule =>
  range(min, MAX_TIMER_SECONDS * 1000, 'milliseconds');
export const lifeSeconds = (min: number): Rule => range(min, MAX_LIFE_SECONDS, 'seconds');
export const rate = range(0.001, Infinity, 'creates a second');

export const integerFrom = (min: number): Rule => ({
  expected: `an integer, ${min} or more`,
  accepts: (value) => Number.isSafeInteger(value) && (value as number) >= min,
});

export const text: Rule = {
  expected: 'a string that is not blank',
  accepts: (value) => typeof value === 'string' && value.trim() !== '',
};

export const flag: Rule = {
  expected: 'true or false',
  accepts: (value) => typeof value === 'boolean',
};

export const callback: Rule = {
  expected: 'a function',
  accepts: (value) => typeof value === 'function',
};

export const object: Rule = {
  expected: 'an object',
  accepts: (value) => typeof value === 'object' && value !== null && !Array.isArray(value),
};

export const abortSignal: Rule = {
  expected: 'an AbortSignal',
  accepts: (value) => value instanceof AbortSignal,
};

export const memberOf = (members: object): Rule => ({
  expected: `one of ${Object.keys(members).join(', ')}`,
  accepts: (value) => Object.values(members).includes(value),
});

export function check(name: string, value: unknown, rule: Rule): void {
  if (rule.accepts(value)) return;
  // Only numbers are quoted back: a misplaced string or object may hold a secret.
  const given = typeof value === 'number' ? `, not ${value}` : '';
  throw new InvalidArgumentException(`${name} must be ${rule.expected}${given}`);
}

/** Checks each option that is set. `null` counts as unset. */
export function checkOptions<Options extends object>(
  options: Options,
  rules: Record<keyof Options & string, Rule>,
): void {
  check('options', options, object);
  for (const name of Object.keys(rules) as (keyof Options & string)[]) {
    const value = options[name] ?? undefined;
    if (value !== undefined) check(name, value, rules[name]);
  }
}

export function checkMethods(name: string, value: unknown, methods: readonly string[]): void {
  check(name, value, object);
  const members = value as Record<string, unknown>;
  const missing = methods.filter((method) => typeof members[method] !== 'function');
  if (missing.length > 0) {
    throw new InvalidArgumentException(`${name} lacks these methods: ${missing.join(', ')}`);
  }
}
