import type { Logger } from '../../../shared/logger.ts';
import type { SandboxStore } from '../../store/sandbox-store.ts';
import type { Settings } from './container-config.ts';
import type { Containers } from './containers.ts';
import type { Engine } from './engine.ts';
import type { EventStream } from './event-stream.ts';
import type { Execd } from './execd.ts';
import type { NetworkSettings } from './network.ts';
import type { Ports } from './ports.ts';
import type { PreparedImages } from './prepared-images.ts';
import type { DockerSnapshots } from './snapshots.ts';
import type { StartQueue } from './start-queue.ts';
import type { Volumes } from './volumes.ts';

/** What the runtime is put together from. */
export interface Parts {
  readonly settings: Settings;
  readonly network: NetworkSettings;
  readonly log: Logger;
  readonly store: SandboxStore;
  readonly engine: Engine;
  readonly events: EventStream;
  readonly containers: Containers;
  readonly volumes: Volumes;
  readonly ports: Ports;
  readonly startQueue: StartQueue;
  readonly snapshots: DockerSnapshots;
  /** Both are absent without `runtime.execd_image`. */
  readonly execd?: Execd;
  readonly preparedImages?: PreparedImages;
}
