import { randomUUID } from 'node:crypto';
import { posix } from 'node:path';
import { buffer } from 'node:stream/consumers';
import type { Container, ImageInspectInfo } from 'dockerode';
import tar from 'tar-stream';
import type { Platform } from '../../../lifecycle/create-request.ts';
import { BOOTSTRAP, EXECD_FOLDER, OPTIONAL_EXECD_FILES } from '../../execd-layout.ts';
import type { Engine } from '../engine/engine.ts';
import { ensureImage, platformName } from '../engine/images.ts';
import { failAs, unless } from '../errors.ts';
import { LABEL } from '../labels.ts';

const REQUIRED_FILES = ['/execd', '/bootstrap.sh'];

/** execd's files, as a tar archive to unpack at a container's root. */
export interface ExecdArchive {
  readonly bytes: Buffer;
  /** Of the image that it was read from. */
  readonly imageId: string;
}

/** Reads execd out of its image, once for each platform, and copies it into containers. */
export class Execd {
  readonly #engine: Engine;
  readonly #owner: string;
  readonly #uri: string;
  readonly #archives = new Map<string, Promise<ExecdArchive>>();

  constructor(engine: Engine, owner: string, uri: string) {
    this.#engine = engine;
    this.#owner = owner;
    this.#uri = uri;
  }

  archive(platform: Platform, sandboxId: string): Promise<ExecdArchive> {
    const key = platformName(platform);
    let archive = this.#archives.get(key);
    if (archive === undefined) {
      archive = this.#read(platform, sandboxId).catch(
        failAs('DOCKER::SANDBOX_EXECD_START_FAILED', `Cannot read execd from ${this.#uri}`),
      );
      this.#archives.set(key, archive);
      archive.catch(() => this.#archives.delete(key));
    }
    return archive;
  }

  async install(container: Container, { bytes }: ExecdArchive): Promise<void> {
    await container
      .putArchive(bytes, { path: '/' })
      .catch(
        failAs(
          'DOCKER::SANDBOX_EXECD_DISTRIBUTION_FAILED',
          `Cannot install execd in ${EXECD_FOLDER}`,
        ),
      );
  }

  /** A container that never runs. If this process dies, a sweep removes it once the create is over. */
  async withScratch<T>(
    image: ImageInspectInfo,
    sandboxId: string,
    work: (container: Container) => Promise<T>,
  ): Promise<T> {
    const container = await this.#engine.create(`sandbox-execd-${randomUUID()}`, {
      Image: image.Id,
      Entrypoint: [BOOTSTRAP],
      Labels: { [LABEL.scratchFor]: sandboxId, [LABEL.owner]: this.#owner },
      HostConfig: { NetworkMode: 'none' },
    });
    try {
      return await work(container);
    } finally {
      await container.remove({ force: true, v: true }).catch(unless(404));
    }
  }

  async #read(platform: Platform, sandboxId: string): Promise<ExecdArchive> {
    const image = await ensureImage(this.#engine, { uri: this.#uri }, platform);
    // Without entries for the folders, those that an image has keep their owners and modes.
    const archive = tar.pack();
    await this.withScratch(image, sandboxId, async (container) => {
      for (const path of [...REQUIRED_FILES, ...OPTIONAL_EXECD_FILES]) {
        const content = await readFile(container, path);
        const name = posix.join('.', EXECD_FOLDER, posix.basename(path));
        if (content !== undefined) archive.entry({ name, mode: 0o755 }, content);
        else if (REQUIRED_FILES.includes(path)) throw new Error(`it has no file ${path}`);
      }
    });
    archive.finalize();
    return { bytes: await buffer(archive), imageId: image.Id };
  }
}

async function readFile(container: Container, path: string): Promise<Buffer | undefined> {
  const stream = await container.getArchive({ path }).catch(unless(404));
  if (stream === undefined) return undefined;
  const entries = tar.extract();
  entries.end(await buffer(stream));
  for await (const entry of entries)
    return entry.header.type === 'file' ? buffer(entry) : undefined;
  return undefined;
}
