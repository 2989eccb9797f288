import Docker from 'dockerode';
import { messageOf } from '../../../../shared/logger.ts';
import type { ApiError } from '../../../errors.ts';
import { dockerError, Refusal } from '../errors.ts';

/** The parts of `GET /info` that decide what can be honoured. */
export interface EngineInfo {
  readonly ServerVersion?: string;
  readonly Architecture?: string;
  readonly NCPU?: number;
  readonly MemoryLimit?: boolean;
  readonly CpuCfsQuota?: boolean;
  readonly Driver?: string;
  readonly DriverStatus?: readonly (readonly string[])[] | null;
  readonly Runtimes?: Readonly<Record<string, unknown>>;
}

type DialError = Error & { statusCode?: number; code?: string };

/** What a proxy in front of the engine's socket answers when the engine is gone. */
const AWAY_STATUSES = [502, 503, 504];

/**
 * The engine that `DOCKER_HOST` names. Every call through `docker` ends within the timeout, and
 * rejects with either a `Refusal` or a 503 `ApiError`.
 */
export class Engine {
  readonly docker = new Docker();
  readonly timeoutMs: number;
  #info: Promise<EngineInfo> | undefined;

  constructor(timeoutMs: number) {
    this.timeoutMs = timeoutMs;
    // All of dockerode's calls pass through here. Its own timeout misses a reply that breaks off.
    const { modem } = this.docker;
    const dial = modem.dial.bind(modem);
    modem.dial = (options, callback) => {
      const deadline = new AbortController();
      const timer = setTimeout(() => {
        settle(new Error(`no answer within ${timeoutMs / 1000} s (docker.api_timeout)`), null);
        deadline.abort();
      }, timeoutMs).unref();
      const settle = (error: DialError | null, reply: unknown): void => {
        clearTimeout(timer);
        if (!deadline.signal.aborted) callback?.(error && explain(error), reply as object);
      };
      const signals = [deadline.signal, ...(options.abortSignal ? [options.abortSignal] : [])];
      dial({ ...options, abortSignal: AbortSignal.any(signals) }, settle);
    };
  }

  /** Asked once, as it makes the engine run several programs. */
  info(): Promise<EngineInfo> {
    this.#info ??= this.docker.info().catch((error: unknown) => {
      this.forgetInfo();
      throw error;
    });
    return this.#info;
  }

  /** An engine that was away may come back with other settings. */
  forgetInfo(): void {
    this.#info = undefined;
  }

  /** dockerode would repeat the whole body, secrets included, in a query that proxies log. */
  create(
    name: string,
    body: Docker.ContainerCreateOptions,
    platform?: string,
  ): Promise<Docker.Container> {
    const options = { _query: { name, ...(platform && { platform }) }, _body: body };
    return this.docker.createContainer(options as Docker.ContainerCreateOptions);
  }
}

export function engineUnavailable(cause: unknown): ApiError {
  const message = `The Docker engine cannot be reached: ${messageOf(cause)}.`;
  return dockerError('DOCKER::ENGINE_UNAVAILABLE', message, { 'retry-after': '1' });
}

function explain(error: DialError): Error {
  const { statusCode } = error;
  if (statusCode === undefined || AWAY_STATUSES.includes(statusCode)) {
    return engineUnavailable(error);
  }
  // dockerode puts its own guess at the status's meaning before the engine's words.
  return new Refusal(statusCode, error.message.replace(/^\(HTTP code \d+\) .*? - /, '').trim());
}
