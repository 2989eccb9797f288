import type { IncomingMessage } from 'node:http';
import type { Answer, Exchange, UpstreamFailure } from '../../../shared/forward/exchange.ts';
import { targetOf, type Route } from '../../../shared/route.ts';
import { stillWaking } from '../../../shared/wake/still-waking.ts';
import { within } from '../../../shared/within.ts';
import { lifecycleError, type ApiError } from '../../errors.ts';
import { parsePort } from '../endpoint.ts';
import { answerOf } from '../error-replies.ts';
import { apiError, quote, RETRY_SOON } from '../errors.ts';
import type { ApiParts } from '../parts.ts';
import { dropMisplacedKey } from '../sdk-quirks.ts';
import type { ProxyAddress } from './address.ts';
import { checkKey, checkSecureAccess } from './credentials.ts';
import { replacesToken } from './passes.ts';
import type { Traffic } from './traffic.ts';

/** One request to the proxy route. */
export interface Visit {
  readonly request: IncomingMessage;
  readonly address: ProxyAddress;
  /** Made on demand: few requests ever wait. */
  readonly gone: () => AbortSignal;
}

/** Decides where a request goes, if anywhere: credentials, route, wake, limits, and then activity. */
export class Admission {
  readonly #parts: ApiParts;
  readonly #traffic: Traffic;
  readonly #openRequests = new Map<string, number>();

  constructor(parts: ApiParts, traffic: Traffic) {
    this.#parts = parts;
    this.#traffic = traffic;
  }

  /** Rejects with `ApiError`. */
  async admit(visit: Visit): Promise<Exchange | Answer> {
    const { request, address } = visit;
    const { id, pass } = address;
    checkKey(request, address, this.#parts.config.server);
    dropMisplacedKey(request, this.#parts.config.server.api_key);
    const port = parsePort(address.port);
    if (pass !== undefined && !(await this.#parts.passes.holds(pass, id, port, Date.now()))) {
      throw apiError('PROXY::INVALID_LINK', 'This link has expired, or is not for this port.');
    }

    const known = this.#parts.routes.peek(id);
    // Another replica may have just created or resumed it.
    const route = known?.state === 'ready' ? known : (await this.#parts.routes.lookup([id]))[0];
    if (route === undefined) throw this.#notFound(id);
    // Before its state counts, so that strangers learn nothing of it and wake nothing.
    if (!replacesToken(pass)) checkSecureAccess(request, route);

    const leave = this.#enter(id);
    try {
      const tooSlow = await this.#awaitStart(visit, route, port);
      if (tooSlow === undefined) return this.#exchange(visit, port, leave);
      leave();
      return tooSlow;
    } catch (error) {
      leave();
      throw error;
    }
  }

  /** Takes one of the sandbox's places, until the returned function is called. */
  #enter(id: string): () => void {
    const limit = this.#parts.config.limits.open_requests_per_sandbox;
    const open = this.#openRequests.get(id) ?? 0;
    if (open >= limit) {
      const message = `Sandbox ${id} has ${limit} requests open (limits.open_requests_per_sandbox).`;
      throw apiError('GENERAL::OVERLOADED', message, RETRY_SOON);
    }
    this.#openRequests.set(id, open + 1);
    return () => {
      const left = (this.#openRequests.get(id) ?? 1) - 1;
      if (left === 0) this.#openRequests.delete(id);
      else this.#openRequests.set(id, left);
    };
  }

  /** Resolves to an answer if a wake is taking too long. */
  async #awaitStart(
    { request, gone }: Visit,
    route: Route,
    port: number,
  ): Promise<Answer | undefined> {
    const { sandboxes, config } = this.#parts;
    if (this.#traffic.mustHold(request, route, port)) {
      const outcome = await this.#traffic.hold(request, route.id, port, gone());
      if (outcome === 'full') {
        const message = 'Too many requests are waiting for wakes (limits.wake_waiting_requests).';
        throw apiError('GENERAL::OVERLOADED', message, RETRY_SOON);
      }
      if (outcome !== 'over') return stillWaking(request, route.id);
    } else if (route.state === 'starting') {
      await within(
        config.limits.wake_timeout_seconds * 1000,
        sandboxes.getStarted(route.id, gone()),
      );
    }
    return undefined;
  }

  #exchange({ request, address: { id, path } }: Visit, port: number, leave: () => void): Exchange {
    const { routes } = this.#parts;
    const route = routes.peek(id);
    if (route === undefined) throw this.#notFound(id);
    if (route.state !== 'ready') {
      const headers = route.state === 'starting' ? RETRY_SOON : {};
      throw apiError(
        'PROXY::NOT_READY',
        `Sandbox ${id} is not running: it is ${route.state}.`,
        headers,
      );
    }
    const target = targetOf(route, port);
    if (target === undefined) {
      throw apiError('PROXY::PORT_DENIED', `Port ${port} is not one of sandbox ${id}'s.`);
    }
    const endActivity = this.#traffic.begin(request, route, port);
    return {
      target,
      path: target.pathPrefix + path,
      explain: (failure) => {
        // It lost a race with a suspension. Nothing was sent, so the client may try again.
        const isAsleep =
          failure === 'refused' && this.#traffic.mustHold(request, routes.peek(id) ?? route, port);
        return isAsleep ? stillWaking(request, id) : answerOf(upstreamError(failure, id, port));
      },
      done: () => {
        endActivity();
        leave();
      },
    };
  }

  #notFound(id: string): ApiError {
    const { dialect } = this.#parts.backend.runtime;
    return lifecycleError(`${dialect}::SANDBOX_NOT_FOUND`, `Sandbox ${quote(id)} not found.`);
  }
}

function upstreamError(failure: UpstreamFailure, id: string, port: number): ApiError {
  const subject = `Port ${port} of sandbox ${id}`;
  switch (failure) {
    case 'refused':
      return apiError(
        'BACKEND_CONNECTION_FAILED',
        `${subject} takes no connection. Is the app listening?`,
      );
    case 'timeout':
      return apiError('BACKEND_TIMEOUT', `${subject} did not answer in time.`);
    case 'reset':
      return apiError('BACKEND_RESPONSE_FAILED', `${subject} hung up without a reply.`);
    case 'bad-response':
      return apiError(
        'BACKEND_RESPONSE_FAILED',
        `${subject} sent a reply that is not valid HTTP, or whose head is too large.`,
      );
    case 'loop':
      return apiError('PROXY::PORT_DENIED', `${subject} leads back to this server.`);
  }
}
