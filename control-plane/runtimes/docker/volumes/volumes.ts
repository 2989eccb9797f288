import { join } from 'node:path';
import type { ContainerInspectInfo, VolumeInspectInfo } from 'dockerode';
import type { Config } from '../../../config/schema.ts';
import { invalidParameter } from '../../../errors.ts';
import type { LaunchSpec, Volume } from '../../../lifecycle/create-request.ts';
import type { Sandbox } from '../../../lifecycle/sandbox.ts';
import { interceptsTls } from '../../egress-env.ts';
import type { Engine } from '../engine/engine.ts';
import { dockerError, unless } from '../errors.ts';
import { isoTime, LABEL, parseNames, type Labels } from '../labels.ts';
import { allowedHostPath, followLinks, isInside, makeUnlessPresent } from './host-paths.ts';

export interface Mounts {
  /** As `source:target:mode`. */
  readonly binds: readonly string[];
  /** The named volumes that go when the sandbox does. */
  readonly managed: readonly string[];
  /** Through which the sidecar hands its certificate to the sandbox. */
  readonly runtimeVolume?: string;
}

const VOLUME_NAME = /^[a-z0-9][\w.-]*$/i;

/** A proxy in front of the engine may bar volumes, which sandboxes without any must not suffer for. */
const unlessBarred = unless(403, 404);

/** Host paths and named volumes. A volume that is made here says in its labels what for. */
export class Volumes {
  readonly #engine: Engine;
  readonly #config: Config;
  readonly #owner: string;

  constructor(engine: Engine, config: Config, owner: string) {
    this.#engine = engine;
    this.#config = config;
    this.#owner = owner;
  }

  /** Makes nothing. */
  async check(volumes: readonly Volume[]): Promise<void> {
    for (const volume of volumes) {
      const { name, mountPath, subPath = '', host, pvc } = volume;
      if (`${mountPath}${subPath}`.includes(':')) {
        throw invalidParameter(
          `volumes: Docker cannot mount "${name}", for its mountPath or subPath has a colon.`,
        );
      }
      if (host) await allowedHostPath(volume, host.path, this.#config.storage.allowed_host_paths);
      if (pvc === undefined) continue;
      const existing = await this.#find(pvc.claimName);
      if (existing !== undefined) await sourceIn(existing, volume);
      else if (!pvc.createIfNotExists) throw missing(pvc.claimName);
    }
  }

  async prepare(sandbox: Sandbox, spec: LaunchSpec): Promise<Mounts> {
    const binds: string[] = [];
    const managed = new Set<string>();
    for (const volume of spec.volumes) {
      let source = '';
      if (volume.host) {
        source = await allowedHostPath(
          volume,
          volume.host.path,
          this.#config.storage.allowed_host_paths,
        );
        await makeUnlessPresent(source);
      } else if (volume.pvc) {
        const { claimName, createIfNotExists, deleteOnSandboxTermination } = volume.pvc;
        let named = await this.#find(claimName);
        if (named === undefined && !createIfNotExists) throw missing(claimName);
        named ??= await this.#make(claimName, sandbox, !deleteOnSandboxTermination);
        if (goesWith(named.Labels, sandbox.id)) managed.add(claimName);
        source = await sourceIn(named, volume);
      }
      binds.push(`${source}:${volume.mountPath}:${volume.readOnly ? 'ro' : 'rw'}`);
    }
    if (!interceptsTls(spec)) return { binds, managed: [...managed] };
    const { Name } = await this.#make(`opensandbox-runtime-${sandbox.id}`, sandbox, false);
    return { binds, managed: [...managed, Name], runtimeVolume: Name };
  }

  /**
   * The engine follows links again at every start. Meanwhile, a sandbox that shares a folder may
   * have put a link to anywhere in the place of what was checked.
   */
  async checkAgain({ HostConfig }: ContainerInspectInfo): Promise<void> {
    for (const bind of HostConfig.Binds ?? []) {
      const [source = '', target] = bind.split(':');
      if (!source.startsWith('/') || this.#config.docker.sandbox_binds.includes(bind)) continue;
      if ((await followLinks(source)) === source) continue;
      const message = `The folder that is mounted at ${target} has been replaced by a link.`;
      throw dockerError('VOLUME::HOST_PATH_NOT_ALLOWED', message);
    }
  }

  /**
   * An engine has no locks, but it makes a volume only once. Of several servers that find one of
   * OpenSandbox's containers, the one whose labels the volume gets may adopt it.
   */
  async claim(id: string): Promise<boolean> {
    const Name = `opensandbox-adopted-${id}`;
    const Labels = { [LABEL.owner]: this.#owner, [LABEL.volumeFor]: id };
    const made = await this.#engine.docker.createVolume({ Name, Labels }).catch(unlessBarred);
    return made === undefined || (await this.#find(Name))?.Labels?.[LABEL.owner] === this.#owner;
  }

  /** Its containers must be gone. A volume that was to be kept goes only with a failed create. */
  async removeFor({ id, createdAt, observed }: Sandbox): Promise<void> {
    for (const { Name, Labels } of await this.#list(`${LABEL.volumeFor}=${id}`)) {
      const isUndone =
        observed.state === 'Pending' && Labels[LABEL.createdAt] === isoTime(createdAt);
      if (goesWith(Labels, id) || isUndone) await this.#remove(Name);
    }
    // OpenSandbox names them on the container only.
    for (const name of parseNames(observed.details?.volumes) ?? []) {
      const labels = VOLUME_NAME.test(name) ? (await this.#find(name))?.Labels : undefined;
      if (labels?.[LABEL.managedVolumes] === 'server' && !labels[LABEL.owner])
        await this.#remove(name);
    }
  }

  async removeOrphans(isGone: (id: string) => Promise<boolean>): Promise<void> {
    for (const { Name, Labels } of await this.#list(LABEL.volumeFor)) {
      const id = Labels[LABEL.volumeFor] ?? '';
      if (goesWith(Labels, id) && (await isGone(id))) await this.#remove(Name);
    }
  }

  async #find(name: string): Promise<VolumeInspectInfo | undefined> {
    if (!VOLUME_NAME.test(name)) throw invalidParameter('volumes: claimName is no volume name.');
    return this.#engine.docker.getVolume(name).inspect().catch(unless(404));
  }

  async #list(label: string): Promise<VolumeInspectInfo[]> {
    const filters = { label: [label] };
    const found = await this.#engine.docker.listVolumes({ filters }).catch(unlessBarred);
    return (found?.Volumes ?? []).filter(({ Labels }) => Labels?.[LABEL.owner] === this.#owner);
  }

  async #make(Name: string, { id, createdAt }: Sandbox, keep: boolean): Promise<VolumeInspectInfo> {
    const Labels = {
      [LABEL.managedVolumes]: 'server',
      [LABEL.owner]: this.#owner,
      [LABEL.volumeFor]: id,
      [LABEL.createdAt]: isoTime(createdAt),
      ...(keep && { [LABEL.keepVolume]: 'true' }),
    };
    await this.#engine.docker.createVolume({ Name, Labels });
    return this.#engine.docker.getVolume(Name).inspect();
  }

  /** One that another container has mounted stays, until a sweep finds it free. */
  async #remove(name: string): Promise<void> {
    await this.#engine.docker.getVolume(name).remove().catch(unless(404, 409));
  }
}

function goesWith(labels: Labels | null, id: string): boolean {
  return labels?.[LABEL.volumeFor] === id && !labels[LABEL.keepVolume];
}

async function sourceIn(named: VolumeInspectInfo, { name, subPath }: Volume): Promise<string> {
  if (!subPath) return named.Name;
  if (named.Driver !== 'local') {
    const message = `Volume "${name}" has a subPath, which needs the local driver, not ${named.Driver}.`;
    throw dockerError('VOLUME::PVC_SUBPATH_UNSUPPORTED_DRIVER', message);
  }
  const path = await followLinks(join(named.Mountpoint, subPath));
  if (
    path !== undefined &&
    !path.includes(':') &&
    isInside(path, await followLinks(named.Mountpoint))
  )
    return path;
  throw dockerError('VOLUME::INVALID_SUB_PATH', `The subPath of volume "${name}" leads out of it.`);
}

function missing(claimName: string): Error {
  return dockerError('VOLUME::PVC_NOT_FOUND', `The Docker volume "${claimName}" does not exist.`);
}
