import { randomUUID } from 'node:crypto';
import type { PoolDestroyState } from '../enums.ts';
import { InvalidArgumentException, messageOf, PoolDestroyedException } from '../errors.ts';
import * as is from '../validation.ts';
import { poolKeys, SCRIPTS } from './redis-scripts.ts';
import type {
  FullStore,
  IdleEntry,
  IdleWrite,
  ReapResult,
  StoreCounters,
  TakeIdleResult,
} from './store.ts';

/** The part of ioredis's `Redis` and `Cluster` that the store uses. */
export interface RedisScriptClient {
  eval(script: string, keyCount: number, ...keysAndArgs: string[]): Promise<unknown>;
  evalsha(sha: string, keyCount: number, ...keysAndArgs: string[]): Promise<unknown>;
}

export interface RedisPoolStateStoreOptions {
  /** Stays the caller's: the store never configures or closes it. */
  client: RedisScriptClient;
  keyPrefix?: string;
}

type ScriptName = keyof typeof SCRIPTS;

const millis = (seconds: number): string => `${Math.ceil(seconds * 1000)}`;

/** For a pool that several processes share. Each method is one Lua script. */
export class RedisPoolStateStore implements FullStore {
  readonly #client: RedisScriptClient;
  readonly #keyPrefix: string;
  /** Ids of removals that failed, and so may or may not have run, by script and pool. */
  readonly #unanswered = new Map<string, string[]>();

  constructor(options: RedisPoolStateStoreOptions) {
    is.checkOptions(options, { client: is.object, keyPrefix: is.text });
    is.checkMethods('client (an ioredis Redis or Cluster)', options.client, ['eval', 'evalsha']);
    this.#client = options.client;
    this.#keyPrefix = options.keyPrefix ?? 'opensandbox-edge:pool';
    if (this.#keyPrefix.includes('{}')) {
      throw new InvalidArgumentException('keyPrefix must not contain "{}", which voids hash tags');
    }
  }

  async tryTakeIdle(poolName: string): Promise<string | undefined> {
    return (await this.#remove('take', poolName, 0)).sandboxId;
  }

  tryTakeIdleWithMinTtl(poolName: string, minTtlSeconds: number): Promise<TakeIdleResult> {
    return this.#remove('takeWithMinTtl', poolName, minTtlSeconds);
  }

  async putIdle(
    poolName: string,
    sandboxId: string,
    ownerId?: string,
    write?: IdleWrite,
  ): Promise<boolean> {
    const args = [sandboxId, ownerId ?? '', write ? `${write.ttlSeconds * 1000}` : ''];
    return Number(await this.#run('put', poolName, args, write?.writeId ?? randomUUID())) === 1;
  }

  async removeIdle(poolName: string, sandboxId: string): Promise<void> {
    await this.#run('remove', poolName, [sandboxId]);
  }

  async tryAcquirePrimaryLock(
    poolName: string,
    ownerId: string,
    ttlSeconds: number,
  ): Promise<boolean> {
    return Number(await this.#run('acquireLock', poolName, [ownerId, millis(ttlSeconds)])) === 1;
  }

  async renewPrimaryLock(poolName: string, ownerId: string, ttlSeconds: number): Promise<boolean> {
    return Number(await this.#run('renewLock', poolName, [ownerId, millis(ttlSeconds)])) === 1;
  }

  async releasePrimaryLock(poolName: string, ownerId: string): Promise<void> {
    await this.#run('releaseLock', poolName, [ownerId]);
  }

  async reapExpiredIdle(poolName: string, now = new Date()): Promise<void> {
    await this.reapExpiredIdleWithMinTtl(poolName, now, 0);
  }

  async reapExpiredIdleWithMinTtl(
    poolName: string,
    now: Date,
    minTtlSeconds: number,
  ): Promise<ReapResult> {
    // Only the distance of `now` from this machine's present is carried over to Redis's clock.
    const aheadSeconds = (Number(now) - Date.now()) / 1000 + minTtlSeconds;
    const { discardedAliveSandboxIds } = await this.#remove('reap', poolName, aheadSeconds);
    return { discardedAliveSandboxIds };
  }

  async snapshotCounters(poolName: string): Promise<StoreCounters> {
    return { idleCount: Number(await this.#run('count', poolName)) };
  }

  async snapshotIdleEntries(poolName: string): Promise<IdleEntry[]> {
    const reply = (await this.#run('entries', poolName)) as string[];
    return reply.flatMap((sandboxId, index) =>
      index % 2 === 0 ? [{ sandboxId, expiresAt: new Date(Number(reply[index + 1])) }] : [],
    );
  }

  async getMaxIdle(poolName: string): Promise<number | undefined> {
    const value = await this.#run('getSetting', poolName, ['maxIdle']);
    return value === '' ? undefined : Number(value);
  }

  setMaxIdle(poolName: string, maxIdle: number): Promise<void> {
    return this.#set(poolName, 'maxIdle', `${maxIdle}`);
  }

  setIdleEntryTtl(poolName: string, ttlSeconds: number): Promise<void> {
    return this.#set(poolName, 'idleTtlMs', millis(ttlSeconds));
  }

  async getDestroyState(poolName: string): Promise<PoolDestroyState> {
    return (await this.#run('destroyState', poolName)) as PoolDestroyState;
  }

  async beginDestroy(poolName: string, ownerId: string): Promise<void> {
    await this.#run('beginDestroy', poolName, [ownerId]);
  }

  async clearPoolState(poolName: string): Promise<void> {
    await this.#run('clear', poolName);
  }

  async markDestroyed(poolName: string, ownerId: string, ttlSeconds: number | null): Promise<void> {
    await this.#run('markDestroyed', poolName, [ownerId, ttlSeconds ? millis(ttlSeconds) : '']);
  }

  async #set(poolName: string, field: string, value: string): Promise<void> {
    const applied = Number(await this.#run('setSetting', poolName, [field, value])) === 1;
    if (!applied) throw new PoolDestroyedException(`Pool "${poolName}" is destroyed`);
  }

  /** Goes under the id of a failed request if there is one, to collect what that one removed. */
  async #remove(name: ScriptName, poolName: string, seconds: number): Promise<TakeIdleResult> {
    const kind = `${name}:${poolName}`;
    const requestId = this.#unanswered.get(kind)?.pop() ?? randomUUID();
    try {
      const reply = (await this.#run(name, poolName, [millis(seconds)], requestId)) as string;
      const [taken, ...discardedAliveSandboxIds] = JSON.parse(reply) as string[];
      return { sandboxId: taken || undefined, discardedAliveSandboxIds };
    } catch (error) {
      this.#unanswered.set(kind, [...(this.#unanswered.get(kind) ?? []), requestId]);
      throw error;
    }
  }

  async #run(
    name: ScriptName,
    poolName: string,
    args: string[] = [],
    requestId = '',
  ): Promise<unknown> {
    const { sha, source } = SCRIPTS[name];
    const keys = poolKeys(this.#keyPrefix, poolName, requestId);
    try {
      return await this.#client.evalsha(sha, keys.length, ...keys, ...args);
    } catch (error) {
      if (!messageOf(error).startsWith('NOSCRIPT')) throw error;
      return this.#client.eval(source, keys.length, ...keys, ...args);
    }
  }
}
