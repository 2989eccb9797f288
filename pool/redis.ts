export { RedisPoolStateStore } from './stores/redis-store.ts';
export type { RedisPoolStateStoreOptions, RedisScriptClient } from './stores/redis-store.ts';
