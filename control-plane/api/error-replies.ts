import type { FastifyError, FastifyReply, FastifyRequest } from 'fastify';
import type { Answer } from '../../shared/forward/exchange.ts';
import type { Logger } from '../../shared/logger.ts';
import { ApiError, lifecycleError } from '../errors.ts';
import { apiError } from './errors.ts';
import type { Api, ApiParts } from './parts.ts';

const METHODS = ['GET', 'HEAD', 'POST', 'PUT', 'PATCH', 'DELETE'];

/** Makes every failure, Fastify's own included, a `{code, message}`. */
export function addErrorReplies(api: Api, { config, log }: ApiParts): void {
  api.setErrorHandler((error: FastifyError, request, reply) => {
    if (error.statusCode === 413) {
      // Fastify would hang up on a client that is still sending, which then never sees why.
      reply.removeHeader('connection');
      const message = `The body is over ${config.limits.request_body_bytes} bytes (limits.request_body_bytes).`;
      return sendError(reply, apiError('GENERAL::BODY_TOO_LARGE', message));
    }
    const isClients = !(error instanceof ApiError) && (error.statusCode ?? 500) < 500;
    const known = isClients ? apiError('GENERAL::BAD_REQUEST', error.message) : error;
    return sendError(reply, errorToShow(known, log, request.id));
  });

  api.setNotFoundHandler(({ method, url }) => {
    const allowed = METHODS.filter((other) => api.findRoute({ method: other, url }) !== null);
    if (allowed.length === 0) {
      throw apiError('GENERAL::NOT_FOUND', 'No such route. /docs lists those that exist.');
    }
    const Allow = allowed.join(', ');
    throw apiError('GENERAL::METHOD_NOT_ALLOWED', `This route takes ${Allow}, not ${method}.`, {
      Allow,
    });
  });
}

/** Fastify refuses a URL that it cannot decode before any hook or handler runs. */
export function refuseUrl(_error: Error, _request: FastifyRequest, reply: FastifyReply): void {
  sendError(reply, apiError('GENERAL::BAD_REQUEST', 'The path is too long, or wrongly escaped.'));
}

/** An unforeseen error may hold anything, so its text goes to the log and not to the client. */
export function errorToShow(error: unknown, log: Logger, requestId: string): ApiError {
  if (!(error instanceof ApiError)) {
    log.error({ requestId, stack: error instanceof Error ? error.stack : error }, 'request failed');
    const message = `Something unforeseen went wrong. The server's log has it under request ${requestId}.`;
    return lifecycleError('GENERAL::UNKNOWN_ERROR', message);
  }
  if (error.status === 500)
    log.error({ requestId, code: error.code, err: error }, 'request failed');
  return error;
}

/** The same reply, for requests that do not pass through Fastify. */
export function answerOf({ status, code, message, headers }: ApiError): Answer {
  return {
    kind: 'answer',
    status,
    headers: ['Content-Type', 'application/json; charset=utf-8', ...Object.entries(headers).flat()],
    body: JSON.stringify({ code, message }),
  };
}

function sendError(reply: FastifyReply, { status, code, message, headers }: ApiError): void {
  void reply.code(status).headers(headers).type('application/json').send({ code, message });
}
