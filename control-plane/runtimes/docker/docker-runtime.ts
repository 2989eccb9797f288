import type { ContainerInspectInfo } from 'dockerode';
import type { ApiError } from '../../errors.ts';
import type { CreateRequest, LaunchSpec } from '../../lifecycle/create-request.ts';
import type { Hold, Observation, Sandbox } from '../../lifecycle/sandbox.ts';
import { EGRESS_PORT } from '../egress-env.ts';
import type { Diagnostics, Inventory, Runtime } from '../runtime.ts';
import { DockerDiagnostics } from './diagnostics.ts';
import { hasSidecar, type Inspection } from './engine/containers.ts';
import { failAs, unless } from './errors.ts';
import { DockerInventory } from './inventory/inventory.ts';
import { removeTakeoverFiles } from './inventory/takeover-files.ts';
import { LABEL } from './labels.ts';
import { launch } from './launch/launch.ts';
import { awaitSidecar } from './launch/sidecar.ts';
import { checkHostNetworkIsFree, checkNetwork, checkRequest } from './launch/validation.ts';
import { directEndpoint, publishedPorts } from './network/network.ts';
import { observationOf } from './observation.ts';
import type { Parts } from './parts.ts';

/** Time to save files after SIGTERM. Short, as many a process 1 ignores it, and a wake may be waiting. */
const STOP_GRACE_SECONDS = 1;

/** The engine's answer to starting what runs, or stopping what does not. */
const ALREADY_SO = 304;

export class DockerRuntime implements Runtime {
  readonly dialect = 'DOCKER';
  readonly diagnostics: Diagnostics;
  readonly inventory: Inventory;
  readonly #parts: Parts;

  constructor(parts: Parts) {
    this.#parts = parts;
    this.diagnostics = new DockerDiagnostics(parts.engine, parts.containers);
    this.inventory = new DockerInventory(parts);
  }

  async validate(request: CreateRequest): Promise<void> {
    const { engine, settings, volumes } = this.#parts;
    const failed = failAs('DOCKER::SANDBOX_QUERY_FAILED', 'Cannot check the request');
    checkRequest(request, settings.config, await engine.info().catch(failed));
    await checkNetwork(engine, settings.config).catch(failed);
    await volumes.check(request.volumes).catch(failed);
  }

  async create(sandbox: Sandbox, spec: LaunchSpec, signal: AbortSignal): Promise<Observation> {
    const { settings, execd, store, ports } = this.#parts;
    if (execd !== undefined && settings.config.docker.network_mode === 'host') {
      checkHostNetworkIsFree(sandbox, store.all());
    }
    return launch(this.#parts, sandbox, spec, signal)
      .then(() => this.#result(sandbox.id))
      .catch(failAs('DOCKER::SANDBOX_START_FAILED', 'Cannot start the sandbox'))
      .finally(() => ports.release(sandbox.id));
  }

  async observe({ id, hold }: Sandbox): Promise<Observation | undefined> {
    const { containers, snapshots, network } = this.#parts;
    // Asked before and after, as a snapshot may begin or end while the engine answers.
    const wasSnapshotting = await snapshots.isTaking(id);
    const found = await containers
      .inspect(id)
      .catch(failAs('DOCKER::SANDBOX_QUERY_FAILED', 'Cannot inspect the sandbox'));
    const snapshotting = hold === undefined && (wasSnapshotting || (await snapshots.isTaking(id)));
    return found && observationOf(found, { suspended: hold?.by === 'idle', snapshotting }, network);
  }

  stop({ id }: Sandbox, by: Hold['by']): Promise<Observation> {
    return this.#stop(id, by).catch(
      failAs('DOCKER::SANDBOX_PAUSE_FAILED', 'Cannot pause the sandbox'),
    );
  }

  start({ id }: Sandbox): Promise<Observation> {
    return this.#start(id).catch(
      failAs('DOCKER::SANDBOX_RESUME_FAILED', 'Cannot resume the sandbox'),
    );
  }

  async remove(sandbox: Sandbox): Promise<void> {
    const { containers, volumes, log } = this.#parts;
    const failed = failAs('DOCKER::SANDBOX_DELETE_FAILED', 'Cannot remove the sandbox');
    await containers.removeAll(sandbox.id).catch(failed);
    await volumes.removeFor(sandbox).catch(failed);
    await removeTakeoverFiles(sandbox.id, log);
  }

  endpoint(sandbox: Sandbox, port: number): string {
    return directEndpoint(sandbox, port, this.#parts.network.hosts);
  }

  outage(): ApiError | undefined {
    return this.#parts.events.outage;
  }

  async #stop(id: string, by: Hold['by']): Promise<Observation> {
    const { engine, containers, snapshots } = this.#parts;
    // The end of a snapshot would thaw the container again.
    await snapshots.finished(id);
    const { main, sidecar } = await containers.require(id);
    if (by === 'user') await this.#freeze(main);
    else
      await engine.docker
        .getContainer(main.Id)
        .stop({ t: STOP_GRACE_SECONDS })
        .catch(unless(ALREADY_SO));
    // Frozen either way: a changed policy and the vault's credentials are only in its memory.
    if (sidecar !== undefined) await this.#freeze(sidecar);
    return this.#result(id, by === 'idle');
  }

  async #start(id: string): Promise<Observation> {
    const found = await this.#parts.containers.require(id);
    if (hasSidecar(found.main)) await this.#startSidecar(found);
    if (!found.main.State.Running) await this.#parts.volumes.checkAgain(found.main);
    await this.#run(found.main);
    return this.#result(id);
  }

  async #startSidecar(found: Inspection): Promise<void> {
    const { engine, network, settings } = this.#parts;
    if (found.sidecar === undefined) throw new Error('its egress sidecar has been removed');
    await this.#run(found.sidecar);
    const port = publishedPorts(found)[EGRESS_PORT];
    if (port === undefined) return;
    await awaitSidecar(engine.docker.getContainer(found.sidecar.Id), {
      host: network.hosts.local,
      port,
      token: found.main.Config.Labels[LABEL.egressToken] ?? '',
      timeoutSeconds: settings.config.egress.readiness_timeout_seconds,
    });
  }

  async #freeze({ Id, State }: ContainerInspectInfo): Promise<void> {
    if (State.Running && !State.Paused) await this.#parts.engine.docker.getContainer(Id).pause();
  }

  async #run({ Id, State }: ContainerInspectInfo): Promise<void> {
    const container = this.#parts.engine.docker.getContainer(Id);
    if (State.Paused) await container.unpause();
    else if (!State.Running) await container.start().catch(unless(ALREADY_SO));
  }

  async #result(id: string, suspended = false): Promise<Observation> {
    const found = await this.#parts.containers.require(id);
    return observationOf(found, { suspended, snapshotting: false }, this.#parts.network);
  }
}
