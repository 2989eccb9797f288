import { codeOf, messageOf, PoolStateStoreUnavailableException } from '../errors.ts';
import { pause, TIMED_OUT, within } from '../waiting.ts';

const ATTEMPTS = 3;
const FIRST_DELAY_MS = 25;

/** A disconnected Redis client queues commands, so an outage may show as silence, not as errors. */
const STORE_TIMEOUT_MS = 2000;

export class StoreTimeout extends Error {}

/** Tries a store call a few times with jitter, all within one time limit. */
export async function withStoreRetry<T>(
  call: () => Promise<T>,
  timeoutMs = STORE_TIMEOUT_MS,
): Promise<T> {
  const deadline = performance.now() + timeoutMs;
  for (let attempt = 1; ; attempt++) {
    try {
      const result = await within(deadline - performance.now(), call());
      if (result === TIMED_OUT) throw new StoreTimeout(`no answer within ${timeoutMs} ms`);
      return result;
    } catch (cause) {
      if (codeOf(cause) === 'POOL_DESTROYED') throw cause;
      if (attempt === ATTEMPTS || cause instanceof StoreTimeout) {
        const message = `The state store is unavailable: ${messageOf(cause)}`;
        throw new PoolStateStoreUnavailableException(message, { cause });
      }
    }
    await pause(FIRST_DELAY_MS * 2 ** (attempt - 1) * (0.5 + Math.random()));
  }
}
