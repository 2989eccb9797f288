import { randomUUID } from 'node:crypto';
import { parseJsonObject } from '../../../../shared/json.ts';
import type { RedisClient } from '../../../../shared/redis.ts';
import type { Sandbox } from '../../../lifecycle/sandbox.ts';

/** The field of the hash that changes with every write, so that a poll is one short reply. */
const VERSION = '#version';

const ANY = '*';

/** Arguments: id, the value expected (empty for none), the new value, version, TTL. */
const SWAP = `
if ARGV[2] ~= '${ANY}' and (redis.call('hget', KEYS[1], ARGV[1]) or '') ~= ARGV[2] then return 0 end
if ARGV[3] == '' then redis.call('hdel', KEYS[1], ARGV[1])
else redis.call('hset', KEYS[1], ARGV[1], ARGV[3]) end
redis.call('hset', KEYS[1], '${VERSION}', ARGV[4])
redis.call('pexpire', KEYS[1], ARGV[5])
return 1`;

export interface DraftOptions {
  redis: RedisClient | undefined;
  key: string;
  /** The lifecycle removes each record in its time. This is for when no server is left to. */
  ttlMs: number;
}

/**
 * The records that have no object: a create that has just begun, and one that failed. Replicas
 * share them through one Redis hash. Without Redis, or while it is away, memory is the truth.
 */
export class Drafts {
  readonly #options: DraftOptions;
  readonly #changed: (id: string) => void;
  readonly #records = new Map<string, Sandbox>();
  /** Ids that were written while Redis was away. */
  readonly #unshared = new Set<string>();
  #version: string | null | undefined;

  constructor(options: DraftOptions, changed: (id: string) => void) {
    this.#options = options;
    this.#changed = changed;
  }

  peek(id: string): Sandbox | undefined {
    return this.#records.get(id);
  }

  async load(id: string): Promise<Sandbox | undefined> {
    const { redis, key } = this.#options;
    await redis?.hget(key, id).then(
      (text) => this.#adopt(id, text),
      () => undefined,
    );
    return this.peek(id);
  }

  /** Stores `next` in place of `previous`. Resolves to `undefined` if that is not the current one. */
  async put(previous: Sandbox | undefined, next: Sandbox): Promise<Sandbox | undefined> {
    const operation = next.operation && { ...next.operation, spec: undefined };
    const stored = decode(encode({ ...next, operation, revision: randomUUID() }));
    return (await this.#swap(next.id, encode(previous), stored)) ? stored : undefined;
  }

  /** Removes the record, and resolves to what it was at that moment. */
  async take(id: string): Promise<Sandbox | undefined> {
    let last = this.peek(id) ?? (await this.load(id));
    while (last !== undefined && !(await this.#swap(id, encode(last), undefined))) {
      last = await this.load(id);
    }
    return last;
  }

  /** Hands Redis what it missed, and learns what other replicas wrote. Never rejects. */
  async refresh(): Promise<void> {
    const { redis, key } = this.#options;
    if (redis === undefined) return;
    try {
      for (const id of [...this.#unshared]) {
        const record = this.peek(id);
        await this.#send(redis, id, ANY, record);
        if (record === this.peek(id)) this.#unshared.delete(id);
      }
      if ((await redis.hget(key, VERSION)) === this.#version) return;
      const { [VERSION]: version = null, ...texts } = await redis.hgetall(key);
      this.#version = version;
      for (const id of new Set([...this.#records.keys(), ...Object.keys(texts)])) {
        this.#adopt(id, texts[id] ?? null);
      }
    } catch {
      // The client has logged the outage, and memory serves until it is over.
    }
  }

  async #swap(id: string, expected: string, next: Sandbox | undefined): Promise<boolean> {
    const { redis } = this.#options;
    const shared =
      redis === undefined || this.#unshared.has(id)
        ? undefined
        : await this.#send(redis, id, expected, next).catch(() => undefined);
    if (!(shared ?? expected === encode(this.peek(id)))) return false;
    if (redis !== undefined && shared === undefined) this.#unshared.add(id);
    this.#remember(id, next);
    return true;
  }

  async #send(
    redis: RedisClient,
    id: string,
    expected: string,
    next: Sandbox | undefined,
  ): Promise<boolean> {
    const { key, ttlMs } = this.#options;
    return (await redis.eval(SWAP, 1, key, id, expected, encode(next), randomUUID(), ttlMs)) === 1;
  }

  #adopt(id: string, text: string | null): void {
    if (!this.#unshared.has(id)) this.#remember(id, decode(text ?? ''));
  }

  #remember(id: string, record: Sandbox | undefined): void {
    if (record?.revision === this.peek(id)?.revision) return;
    if (record === undefined) this.#records.delete(id);
    else this.#records.set(id, record);
    this.#changed(id);
  }
}

function encode(record: Sandbox | undefined): string {
  return record === undefined ? '' : JSON.stringify(record);
}

function decode(text: string): Sandbox | undefined {
  return parseJsonObject(text) as Sandbox | undefined;
}
