import { createHash } from 'node:crypto';
import { DEFAULT_IDLE_TTL_SECONDS } from './store.ts';

export interface Script {
  source: string;
  sha: string;
}

/**
 * A stored format, described in docs/pool.md. The braces put all of a pool's keys in one cluster
 * slot, and the encoding keeps braces in its name from undoing that.
 */
export function poolKeys(prefix: string, poolName: string, requestId: string): string[] {
  const base = `${prefix}:{${encodeURIComponent(poolName)}}`;
  const names = ['idle', 'lock', 'settings', 'destroy', `receipt:${requestId}`];
  return names.map((name) => `${base}:${name}`);
}

/** How long a repeated request can be told from a new one. */
const REPLAY_WINDOW_SECONDS = 600;

/** Expired entries stay this long, for a leader to make sure that their sandboxes are gone. */
const IDLE_KEY_GRACE_MS = 3_600_000;

// Time is Redis's own, so the processes' clocks need not agree. Its microseconds, kept as the
// score's fraction, order entries that were put within one millisecond.
const PRELUDE = `
local idle, lock, settings, destroy, receipt = unpack(KEYS)
local time = redis.call('TIME')
local now = time[1] * 1000 + time[2] / 1000
local after_now = string.format('(%.17g', now)
local function active() return redis.call('EXISTS', destroy) == 0 end
local function keep_receipt(value) redis.call('SET', receipt, value, 'EX', ${REPLAY_WINDOW_SECONDS}) end
local function reap(cutoff)
  local due = redis.call('ZRANGEBYSCORE', idle, '-inf', cutoff)
  redis.call('ZREMRANGEBYSCORE', idle, '-inf', cutoff)
  return due
end
local function take()
  if not active() then return '' end
  local id = redis.call('ZRANGEBYSCORE', idle, after_now, '+inf', 'LIMIT', 0, 1)[1]
  if id then redis.call('ZREM', idle, id) end
  return id or ''
end
`;

function script(body: string): Script {
  const source = PRELUDE + body;
  return { source, sha: createHash('sha1').update(source).digest('hex') };
}

/**
 * A script that removes entries and answers `[taken or '', ...discarded]` as JSON. Sent again
 * after a lost reply, it gives the same answer, so that no id is lost with the reply.
 */
function removal(taken: string, discarded: string): Script {
  return script(`
    local earlier = redis.call('GET', receipt)
    if earlier then return earlier end
    local ids = ${discarded}
    table.insert(ids, 1, ${taken})
    local answer = cjson.encode(ids)
    if #ids > 1 or ids[1] ~= '' then keep_receipt(answer) end
    return answer`);
}

function locking(condition: string): Script {
  return script(`
    local holder = redis.call('GET', lock)
    if not (active() and (${condition})) then return 0 end
    redis.call('SET', lock, ARGV[1], 'PX', ARGV[2])
    return 1`);
}

export const SCRIPTS = {
  take: removal('take()', '{}'),
  takeWithMinTtl: removal('take()', 'reap(now + ARGV[1])'),
  reap: removal("''", 'reap(now + ARGV[1])'),
  put: script(`
    local id, owner, life = ARGV[1], ARGV[2], tonumber(ARGV[3])
    if redis.call('EXISTS', receipt) == 1 then return 1 end
    if not active() or (owner ~= '' and redis.call('GET', lock) ~= owner) then return 0 end
    local ttl = tonumber(redis.call('HGET', settings, 'idleTtlMs') or ${DEFAULT_IDLE_TTL_SECONDS * 1000})
    redis.call('ZADD', idle, 'NX', now + math.min(ttl, life or ttl), id)
    local last = redis.call('ZRANGE', idle, -1, -1, 'WITHSCORES')[2]
    redis.call('PEXPIREAT', idle, string.format('%.0f', last + ${IDLE_KEY_GRACE_MS}))
    keep_receipt('1')
    return 1`),
  remove: script(`redis.call('ZREM', idle, ARGV[1])`),
  acquireLock: locking('not holder or holder == ARGV[1]'),
  renewLock: locking('holder == ARGV[1]'),
  releaseLock: script(`if redis.call('GET', lock) == ARGV[1] then redis.call('DEL', lock) end`),
  count: script(`return redis.call('ZCOUNT', idle, after_now, '+inf')`),
  entries: script(`return redis.call('ZRANGEBYSCORE', idle, after_now, '+inf', 'WITHSCORES')`),
  getSetting: script(`return redis.call('HGET', settings, ARGV[1]) or ''`),
  setSetting: script(`
    if not active() then return 0 end
    redis.call('HSET', settings, ARGV[1], ARGV[2])
    return 1`),
  destroyState: script(`return redis.call('HGET', destroy, 'state') or 'ACTIVE'`),
  beginDestroy: script(`
    if active() then redis.call('HSET', destroy, 'state', 'DESTROYING', 'ownerId', ARGV[1]) end`),
  clear: script(`redis.call('DEL', idle, lock, settings)`),
  markDestroyed: script(`
    redis.call('HSET', destroy, 'state', 'DESTROYED', 'ownerId', ARGV[1])
    if ARGV[2] == '' then redis.call('PERSIST', destroy)
    else redis.call('PEXPIRE', destroy, ARGV[2]) end`),
};
