import type { Config } from '../config/schema.ts';
import type { BackendModule } from './backend.ts';

/** Loaded on demand: the Kubernetes client alone adds tens of megabytes to a process. */
export function loadBackend(type: Config['runtime']['type']): Promise<BackendModule> {
  switch (type) {
    case 'process':
      return import('./process/index.ts');
    case 'docker':
      return import('./docker/index.ts');
    case 'kubernetes':
      return import('./kubernetes/index.ts');
  }
}
