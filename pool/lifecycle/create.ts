import { randomUUID } from 'node:crypto';
import type { PoolConfig } from '../config.ts';
import { codeOf } from '../errors.ts';
import type { PooledSandboxCreateContext } from '../options.ts';
import { loadSdk, type AdapterFactory, type Sandbox, type Sandboxes } from '../sdk.ts';
import type { Janitor } from './janitor.ts';
import type { Readiness } from './readiness.ts';
import { freshConnection, statusOf } from './server.ts';

/** A label that is unique to one create, by which a sandbox is found when its id never arrived. */
const CREATE_LABEL = 'opensandbox-edge/pool-create';

/** A server may list a sandbox only once it has pulled the image. */
const WATCH_MS = 300_000;

const NEVER_SENT = new Set(['ECONNREFUSED', 'ENOTFOUND', 'EAI_AGAIN', 'UND_ERR_CONNECT_TIMEOUT']);

/** How long to look for a sandbox after the create request failed, if there can be one at all. */
function watchAfter(error: unknown): number | undefined {
  const status = statusOf(error);
  const code = codeOf(error);
  if (status === undefined) return NEVER_SENT.has(code) ? undefined : WATCH_MS;
  if (status < 500) return undefined;
  // An error with a code is the server's last word. Without one it is a proxy's, which may have
  // given up on a server that is still at work.
  return code === 'UNEXPECTED_RESPONSE' ? WATCH_MS : 0;
}

type Outcome = { id: string } | { error: unknown };

/** `Sandbox.create` hides which of its requests failed, and the id. This reports the first one's. */
function observing(factory: AdapterFactory, report: (outcome: Outcome) => void): AdapterFactory {
  const observe = (api: Sandboxes): Sandboxes => {
    const createSandbox: Sandboxes['createSandbox'] = (request) => {
      const reply = api.createSandbox(request);
      reply.then(
        ({ id }) => report({ id }),
        (error: unknown) => report({ error }),
      );
      return reply;
    };
    return new Proxy(api, {
      get(target, name): unknown {
        if (name === 'createSandbox') return createSandbox;
        const member: unknown = Reflect.get(target, name);
        return typeof member === 'function' ? member.bind(target) : member;
      },
    });
  };
  return {
    createLifecycleStack(options) {
      const stack = factory.createLifecycleStack(options);
      return { ...stack, sandboxes: observe(stack.sandboxes) };
    },
    createExecdStack: (options) => factory.createExecdStack(options),
    createEgressStack: (options) => factory.createEgressStack(options),
  };
}

async function createWithSdk(context: PooledSandboxCreateContext): Promise<Sandbox> {
  const { creationSpec, connectionConfig, idleTimeoutSeconds, skipHealthCheck } = context;
  return (await loadSdk()).Sandbox.create({
    ...creationSpec,
    connectionConfig,
    timeoutSeconds: idleTimeoutSeconds,
    skipHealthCheck,
  });
}

/**
 * Creates a sandbox, without waiting for it to be ready. If that throws, whatever the server made
 * is left to the janitor. An abort does not cut the request short: its reply carries the id.
 */
export async function createSandbox(
  { config, janitor }: { config: PoolConfig; janitor: Janitor },
  reason: PooledSandboxCreateContext['reason'],
  readiness: Readiness,
  signal: AbortSignal,
): Promise<Sandbox> {
  const sdk = await loadSdk();
  signal.throwIfAborted();
  const { creationSpec = {}, sandboxCreator = createWithSdk } = config;
  const label = randomUUID();
  const outcomes: Outcome[] = [];
  const factory = creationSpec.adapterFactory ?? sdk.createDefaultAdapterFactory();
  try {
    return await sandboxCreator({
      poolName: config.poolName,
      ownerId: config.ownerId,
      reason,
      idleTimeoutSeconds: config.idleTimeoutSeconds,
      readyTimeoutSeconds: readiness.timeoutSeconds,
      healthCheckPollingIntervalMillis: readiness.pollingIntervalMillis,
      skipHealthCheck: true,
      connectionConfig: freshConnection(sdk, config),
      creationSpec: {
        ...creationSpec,
        metadata: { ...creationSpec.metadata, [CREATE_LABEL]: label },
        adapterFactory: observing(factory, (outcome) => outcomes.push(outcome)),
      },
      signal,
    });
  } catch (error) {
    // A creator that went round our adapter may still have passed the label on.
    if (outcomes.length === 0) janitor.hunt(CREATE_LABEL, label, 0);
    for (const outcome of outcomes) {
      const watchMs = 'error' in outcome ? watchAfter(outcome.error) : undefined;
      if (watchMs !== undefined) janitor.hunt(CREATE_LABEL, label, watchMs);
      if ('id' in outcome) void janitor.kill(outcome.id, 'create failed');
    }
    throw error;
  }
}
