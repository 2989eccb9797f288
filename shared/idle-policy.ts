import { isJsonObject, type JsonObject } from './json.ts';

/** When an unused sandbox is suspended, how long it is kept, and whether traffic wakes it. */
export interface IdlePolicy {
  /** Absent only in a wake-only `idlePolicy`, which never suspends. */
  activeTTLSeconds?: number;
  activeExpirationPolicy: 'Retain' | 'Delete';
  /** Absent: kept for good. */
  retainedTTLSeconds?: number;
  retainedExpirationPolicy: 'Delete';
  renewOnActivity: boolean;
  wakeOnAccess: boolean;
  activeProbe?: ActiveProbe;
}

/** Asked before a suspension. Only `200 {"active": true}` counts as activity. */
export interface ActiveProbe {
  port: number;
  path: string;
  timeoutSeconds: number;
}

export const MIN_IDLE_TTL_SECONDS = 10;

/** A hundred years: any deadline that follows from it is still a valid date. */
const MAX_TTL_SECONDS = 3_153_600_000;

export const IDLE_POLICY_KEYS: readonly string[] = [
  'activeTTLSeconds',
  'activeExpirationPolicy',
  'retainedTTLSeconds',
  'retainedExpirationPolicy',
  'renewOnActivity',
  'wakeOnAccess',
  'activeProbe',
];

/** The message names the field and what it must be. */
export class PolicyError extends Error {}

/** Reads our form of the policy, which is also how it is stored and shown. */
export function parseIdlePolicy(
  value: unknown,
  where = 'lifecycle',
  minTtlSeconds = MIN_IDLE_TTL_SECONDS,
): IdlePolicy {
  const fields = new Fields(value, where, IDLE_POLICY_KEYS);
  const activeTTLSeconds = fields.integer('activeTTLSeconds', minTtlSeconds, MAX_TTL_SECONDS);
  const retainedTTLSeconds = fields.integer('retainedTTLSeconds', minTtlSeconds, MAX_TTL_SECONDS);
  const onExpiry = fields.choice('activeExpirationPolicy', ['Retain', 'Suspend', 'Delete']);
  fields.choice('retainedExpirationPolicy', ['Delete']);
  const activeProbe = fields.probe();
  if (activeTTLSeconds === undefined && (onExpiry === 'Delete' || activeProbe !== undefined)) {
    throw new PolicyError(`${where}.activeTTLSeconds is required`);
  }
  return {
    ...(activeTTLSeconds !== undefined && { activeTTLSeconds }),
    activeExpirationPolicy: onExpiry === 'Delete' ? 'Delete' : 'Retain',
    ...(retainedTTLSeconds !== undefined && { retainedTTLSeconds }),
    retainedExpirationPolicy: 'Delete',
    renewOnActivity: fields.boolean('renewOnActivity') ?? true,
    wakeOnAccess: fields.boolean('wakeOnAccess') ?? true,
    ...(activeProbe !== undefined && { activeProbe }),
  };
}

/** Reads the `idlePolicy` of OpenSandbox 1.2. */
export function parseIdlePausePolicy(
  value: unknown,
  where = 'lifecycle.idlePolicy',
  minTtlSeconds = MIN_IDLE_TTL_SECONDS,
): IdlePolicy {
  const keys = ['idleTimeoutSeconds', 'onIdle', 'wakeOnAccess', 'activeProbe'];
  const fields = new Fields(value, where, keys);
  const activeTTLSeconds = fields.integer('idleTimeoutSeconds', minTtlSeconds, MAX_TTL_SECONDS);
  if ((activeTTLSeconds === undefined) !== (fields.choice('onIdle', ['pause']) === undefined)) {
    throw new PolicyError(`${where} needs both idleTimeoutSeconds and onIdle, or neither`);
  }
  const activeProbe = fields.probe();
  if (activeProbe !== undefined && activeTTLSeconds === undefined) {
    throw new PolicyError(`${where}.activeProbe needs idleTimeoutSeconds`);
  }
  const wakeOnAccess = fields.boolean('wakeOnAccess');
  return parseIdlePolicy({ activeTTLSeconds, wakeOnAccess, activeProbe }, where, minTtlSeconds);
}

/** A closed JSON object. Its readers take `null` for absent. */
class Fields {
  readonly #object: JsonObject;
  readonly #where: string;

  constructor(value: unknown, where: string, known: readonly string[]) {
    if (!isJsonObject(value)) throw new PolicyError(`${where} must be an object`);
    const unknown = Object.keys(value).find((key) => !known.includes(key));
    if (unknown !== undefined) {
      const key = unknown.slice(0, 64);
      throw new PolicyError(`${where}.${key} is not a known field (${known.join(', ')})`);
    }
    this.#object = value;
    this.#where = where;
  }

  integer(key: string, min: number, max: number): number | undefined {
    const value = this.#object[key] ?? undefined;
    if (value === undefined) return undefined;
    if (typeof value === 'number' && Number.isInteger(value) && value >= min && value <= max) {
      return value;
    }
    throw this.#must(key, `a whole number from ${min} to ${max}`);
  }

  boolean(key: string): boolean | undefined {
    const value = this.#object[key] ?? undefined;
    if (value === undefined || typeof value === 'boolean') return value;
    throw this.#must(key, 'true or false');
  }

  choice(key: string, choices: readonly string[]): string | undefined {
    const value = this.#object[key] ?? undefined;
    if (value === undefined || (typeof value === 'string' && choices.includes(value))) return value;
    throw this.#must(key, choices.join(' or '));
  }

  probe(): ActiveProbe | undefined {
    const value = this.#object.activeProbe ?? undefined;
    if (value === undefined) return undefined;
    const probe = new Fields(value, `${this.#where}.activeProbe`, [
      'port',
      'path',
      'timeoutSeconds',
    ]);
    const port = probe.integer('port', 1, 65_535);
    if (port === undefined) throw probe.#must('port', 'a whole number from 1 to 65535');
    const { path } = probe.#object;
    if (typeof path !== 'string' || !/^\/[!-~]{0,511}$/.test(path)) {
      throw probe.#must('path', 'up to 512 ASCII characters without blanks, starting with /');
    }
    return { port, path, timeoutSeconds: probe.integer('timeoutSeconds', 1, 10) ?? 2 };
  }

  #must(key: string, expected: string): PolicyError {
    return new PolicyError(`${this.#where}.${key} must be ${expected}`);
  }
}
