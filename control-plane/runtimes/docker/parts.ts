import type { Logger } from '../../../shared/logger.ts';
import type { SandboxStore } from '../../store/sandbox-store.ts';
import type { Containers } from './engine/containers.ts';
import type { Engine } from './engine/engine.ts';
import type { EventStream } from './engine/event-stream.ts';
import type { Settings } from './launch/container-config.ts';
import type { Execd } from './launch/execd.ts';
import type { PreparedImages } from './launch/prepared-images.ts';
import type { StartQueue } from './launch/start-queue.ts';
import type { NetworkSettings } from './network/network.ts';
import type { Ports } from './network/ports.ts';
import type { DockerSnapshots } from './snapshots/snapshots.ts';
import type { Volumes } from './volumes/volumes.ts';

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
