import type { PoolCreationSpec, SandboxPoolOptions } from '../options.ts';
import { loadSdk, type ConnectionConfig, type Sandbox, type Sandboxes, type Sdk } from '../sdk.ts';

export type ServerOptions = Pick<SandboxPoolOptions, 'connectionConfig'> & {
  creationSpec?: Pick<PoolCreationSpec, 'adapterFactory'>;
};

/**
 * Always a copy without a transport. The SDK then gives each `Sandbox` connections of its own,
 * whereas a shared transport would be closed for all by the first `sandbox.close()`.
 */
export function freshConnection(sdk: Sdk, options: ServerOptions): ConnectionConfig {
  return new sdk.ConnectionConfig({ ...options.connectionConfig });
}

/** Not awaited: closing waits for open requests, which may be the very ones that hang. */
export function closeHandle(sandbox: Sandbox): void {
  (async () => sandbox.close())().catch(() => {});
}

export function statusOf(error: unknown): number | undefined {
  return (error as { statusCode?: number } | undefined)?.statusCode;
}

/** The SDK takes an error without a body, such as a load balancer's 503, for a success. */
function withErrorBodies(connection: ConnectionConfig): ConnectionConfig {
  const checked: typeof fetch = async (input, init) => {
    const response = await connection.fetch(input, init);
    if (response.ok) return response;
    const { status } = response;
    return new Response((await response.text()) || `{"message":"HTTP ${status}"}`, { status });
  };
  return Object.create(connection, { fetch: { value: checked } }) as ConnectionConfig;
}

/** The lifecycle API, for sandboxes known by id or label. It keeps no connection between calls. */
export class Server {
  readonly #options: ServerOptions;

  constructor(options: ServerOptions) {
    this.#options = options;
  }

  async connect(sandboxId: string): Promise<Sandbox> {
    const sdk = await loadSdk();
    return sdk.Sandbox.connect({
      sandboxId,
      connectionConfig: freshConnection(sdk, this.#options),
      adapterFactory: this.#options.creationSpec?.adapterFactory,
      skipHealthCheck: true,
    });
  }

  /** Succeeds if the sandbox is gone afterwards. */
  async kill(sandboxId: string): Promise<void> {
    try {
      await this.#call((api) => api.deleteSandbox(sandboxId));
    } catch (error) {
      if (statusOf(error) !== 404) throw error;
    }
  }

  async find(key: string, value: string): Promise<string[]> {
    const { items } = await this.#call((api) => api.listSandboxes({ metadata: { [key]: value } }));
    // These get killed, so the server's filter is not taken on trust.
    return items.filter(({ metadata }) => metadata?.[key] === value).map(({ id }) => id);
  }

  async #call<T>(request: (api: Sandboxes) => Promise<T>): Promise<T> {
    const sdk = await loadSdk();
    const connection = freshConnection(sdk, this.#options).withTransportIfMissing();
    const factory = this.#options.creationSpec?.adapterFactory ?? sdk.createDefaultAdapterFactory();
    try {
      const { sandboxes } = factory.createLifecycleStack({
        connectionConfig: withErrorBodies(connection),
        lifecycleBaseUrl: connection.getBaseUrl(),
      });
      return await request(sandboxes);
    } finally {
      await connection.closeTransport();
    }
  }
}
