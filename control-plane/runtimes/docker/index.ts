import type { Logger } from '../../../shared/logger.ts';
import type { Config } from '../../config/schema.ts';
import { openSqliteStores } from '../../store/sqlite.ts';
import type { Backend } from '../backend.ts';
import { DockerRuntime } from './docker-runtime.ts';
import { Containers } from './engine/containers.ts';
import { Engine, type EngineInfo } from './engine/engine.ts';
import { EventStream } from './engine/event-stream.ts';
import { isImageName } from './engine/images.ts';
import { Execd } from './launch/execd.ts';
import { limitSettings } from './launch/limits.ts';
import { PreparedImages } from './launch/prepared-images.ts';
import { readSeccompProfile } from './launch/seccomp.ts';
import { StartQueue } from './launch/start-queue.ts';
import { checkSecureRuntime } from './launch/validation.ts';
import { chooseHosts, thisMachine } from './network/hosts.ts';
import { Ports } from './network/ports.ts';
import { readOwner } from './owner.ts';
import { SnapshotTable } from './snapshots/snapshot-table.ts';
import { DockerSnapshots } from './snapshots/snapshots.ts';
import { Volumes } from './volumes/volumes.ts';

export { checkBackend } from './check.ts';

export async function openBackend(config: Config, log: Logger): Promise<Backend> {
  const engine = new Engine(config.docker.api_timeout * 1000);
  const seccomp = await readSeccompProfile(config.docker.seccomp_profile);
  const events = new EventStream(engine, log);
  // Without the engine the server starts all the same, and answers 503 until it is there.
  checkSettings(config, await events.greet(), log);

  const { database, store, history, close } = openSqliteStores(config.store.path, log);
  const owner = await readOwner(database, config.store.path);
  const containers = new Containers(engine, owner);
  const snapshots = new DockerSnapshots(
    engine,
    containers,
    await SnapshotTable.open(database),
    log,
  );
  const { execd_image: execdImage } = config.runtime;
  const execd = execdImage === undefined ? undefined : new Execd(engine, owner, execdImage);
  const runtime = new DockerRuntime({
    settings: { config, owner, seccomp },
    network: {
      hosts: chooseHosts(config, thisMachine()),
      resolveInternal: config.proxy.resolve_internal,
    },
    log,
    store,
    engine,
    events,
    containers,
    volumes: new Volumes(engine, config, owner),
    ports: new Ports(config.docker, store),
    startQueue: new StartQueue(),
    snapshots,
    execd,
    preparedImages: execd && new PreparedImages(engine, execd, log),
  });
  return {
    runtime,
    store,
    history,
    snapshots,
    close: () => {
      events.close();
      return close();
    },
  };
}

function checkSettings(config: Config, info: EngineInfo | undefined, log: Logger): void {
  for (const name of [config.runtime.execd_image, config.egress.image]) {
    if (name !== undefined && !isImageName(name)) throw new Error(`"${name}" is no image name`);
  }
  if (config.docker.network_mode === 'host') {
    log.warn(
      'docker.network_mode is "host": sandboxes share one set of ports, so only one at a time can run execd. "bridge" keeps them apart',
    );
  }
  limitSettings(config.egress.limits ?? {}, info ?? {}, 'egress.limits');
  if (info !== undefined) checkSecureRuntime(config, info);
}
