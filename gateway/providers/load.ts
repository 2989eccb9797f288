import type { Logger } from '../../shared/logger.ts';
import type { ProviderOptions } from '../options.ts';
import type { Provider } from './provider.ts';

/** Imports only the provider in use: the Kubernetes client alone is about 110 MB. */
export async function loadProvider(options: ProviderOptions, log: Logger): Promise<Provider> {
  switch (options.type) {
    case 'file':
      return new (await import('./file.ts')).FileProvider(options.path, log);
    case 'server':
      return new (await import('./server.ts')).ServerProvider({ ...options, log });
    default:
      return (await import('./kubernetes.ts')).createKubernetesProvider({ ...options, log });
  }
}
