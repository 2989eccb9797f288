import type { IncomingMessage, Server, ServerResponse } from 'node:http';
import type { TypeBoxTypeProvider } from '@fastify/type-provider-typebox';
import type { FastifyBaseLogger, FastifyInstance } from 'fastify';
import type { Registry } from 'prom-client';
import type { Logger } from '../../shared/logger.ts';
import type { Config } from '../config/schema.ts';
import type { RouteSource, SandboxService, SubmitIntent } from '../lifecycle/service.ts';
import type { Backend } from '../runtimes/backend.ts';
import type { Passes } from './proxy/passes.ts';

/** What the API stands on. */
export interface ApiParts {
  readonly config: Config;
  readonly log: Logger;
  readonly sandboxes: SandboxService;
  readonly routes: RouteSource;
  readonly submitIntent: SubmitIntent;
  readonly backend: Backend;
  readonly registry: Registry;
  readonly passes: Passes;
  /** Why the server is not ready. Empty when it is. */
  readonly problems: () => string[];
}

/** Fastify, with handlers typed by their schemas. */
export type Api = FastifyInstance<
  Server,
  IncomingMessage,
  ServerResponse,
  FastifyBaseLogger,
  TypeBoxTypeProvider
>;
