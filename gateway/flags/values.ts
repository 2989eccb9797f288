import { accessSync, constants, statSync } from 'node:fs';

/** How a flag's text becomes a value. `read` throws an error that says what was expected. */
export interface ValueType<T> {
  /** Stands for the value in `--help`. A switch has none. */
  placeholder?: string;
  read(text: string): T;
}

/** Node runs a longer timer at once. */
const MAX_TIMER_MS = 2 ** 31 - 1;

const UNIT_MS: Readonly<Record<string, number>> = {
  ns: 1e-6,
  us: 1e-3,
  µs: 1e-3,
  μs: 1e-3,
  ms: 1,
  s: 1000,
  m: 60_000,
  h: 3_600_000,
};

export function text(placeholder: string): ValueType<string> {
  return { placeholder, read: (value) => value };
}

export const onOff: ValueType<boolean> = {
  read(value) {
    if (/^(?:1|t|true)$/i.test(value)) return true;
    if (/^(?:0|f|false)$/i.test(value)) return false;
    throw mustBe('true or false', value);
  },
};

export function integer(min: number, max = 2 ** 31 - 1, placeholder = 'n'): ValueType<number> {
  return {
    placeholder,
    read(value) {
      const number = /^[+-]?\d+$/.test(value) ? Number(value) : NaN;
      if (number >= min && number <= max) return number;
      throw mustBe(`a whole number from ${min} to ${max}`, value);
    },
  };
}

export const decimal: ValueType<number> = {
  placeholder: 'x',
  read(value) {
    if (/^\+?(?:\d+(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?$/i.test(value)) return Number(value);
    throw mustBe('a number, 0 or more', value);
  },
};

/** Go's notation (`1m30s`, `1.5h`, `0`), to whole milliseconds. */
export function duration(minMs = 1): ValueType<number> {
  return {
    placeholder: 'duration',
    read(value) {
      let total = 0;
      const rest = value
        .replace(/^\+/, '')
        .replace(
          /(\d+(?:\.\d*)?|\.\d+)(ns|[uµμm]s|[smh])/gy,
          (_match, amount: string, unit: string) => {
            total += Number(amount) * (UNIT_MS[unit] ?? NaN);
            return '';
          },
        );
      const wellFormed = value === '0' || (rest === '' && /\d/.test(value));
      const ms = Math.round(total);
      if (wellFormed && ms >= minMs && ms <= MAX_TIMER_MS) return ms;
      throw mustBe(`a duration with its unit, such as 1m30s, from ${minMs}ms to 596h`, value);
    },
  };
}

export function choice<const T extends string>(...choices: T[]): ValueType<T> {
  return {
    placeholder: choices.join('|'),
    read(value) {
      const chosen = choices.find((candidate) => candidate === value);
      if (chosen === undefined) throw mustBe(`one of ${choices.join(', ')}`, value);
      return chosen;
    },
  };
}

export function list(placeholder: string, check?: (items: string[]) => void): ValueType<string[]> {
  return {
    placeholder,
    read(value) {
      const items = value.split(',').map((item) => item.trim());
      const given = items.filter((item) => item !== '');
      check?.(given);
      return given;
    },
  };
}

export const readableFile: ValueType<string> = {
  placeholder: 'path',
  read(path) {
    accessSync(path, constants.R_OK);
    if (statSync(path).isDirectory()) throw mustBe('a file', path);
    return path;
  },
};

export const httpUrl: ValueType<string> = {
  placeholder: 'url',
  read(value) {
    const url = URL.canParse(value) ? new URL(value) : undefined;
    // Not quoted, since a URL may hold a password.
    if (url === undefined || !/^https?:$/.test(url.protocol)) {
      throw new Error('must be an http:// or https:// URL');
    }
    if (url.username + url.password + url.search !== '') {
      throw new Error('must have no user, password or query');
    }
    return url.origin + url.pathname;
  },
};

export const headerSecret: ValueType<string> = {
  placeholder: 'token',
  read(value) {
    // A secret that was read from a file often ends in a line break.
    const secret = value.trim();
    if (/\p{Cc}/u.test(secret)) throw new Error('must have no control characters');
    return secret;
  },
};

function mustBe(expected: string, value: string): Error {
  return new Error(`must be ${expected}, not ${JSON.stringify(value.slice(0, 200))}`);
}
