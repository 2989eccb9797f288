import { createHash } from 'node:crypto';
import { posix } from 'node:path';
import type { ImageInspectInfo } from 'dockerode';
import { LRUCache } from 'lru-cache';
import type { Logger } from '../../../../shared/logger.ts';
import { EXECD_FOLDER } from '../../execd-layout.ts';
import type { Engine } from '../engine/engine.ts';
import { findImage } from '../engine/images.ts';
import { unless } from '../errors.ts';
import { LABEL } from '../labels.ts';
import type { Source } from './container-config.ts';
import type { Execd, ExecdArchive } from './execd.ts';

const REPOSITORY = 'opensandbox-with-execd';

/** Preparing costs about three copies, so an image that is used once or twice is left alone. */
const PREPARE_AT_USE = 3;
const UNUSED_FOR_MS = 24 * 3600 * 1000;
/** Listing images is slow where there are many. */
const SWEEP_EVERY_MS = 3600 * 1000;

/**
 * Images with execd already in them. Copying it into a container adds a third or more to a create,
 * and its size to the disk; a layer is made once and shared. They are only a cache: any may be
 * removed at any time.
 */
export class PreparedImages {
  readonly #engine: Engine;
  readonly #execd: Execd;
  readonly #log: Logger;
  /** Each name that was asked for lately, with how many creates in a row have found it missing. */
  readonly #misses = new LRUCache<string, number>({ max: 1000, ttl: UNUSED_FOR_MS });
  #nextSweepAt = 0;

  constructor(engine: Engine, execd: Execd, log: Logger) {
    this.#engine = engine;
    this.#execd = execd;
    this.#log = log;
  }

  /** `undefined`: run the base image, and copy execd in. */
  async find(
    base: ImageInspectInfo,
    archive: ExecdArchive,
    sandboxId: string,
  ): Promise<Source | undefined> {
    const tag = createHash('sha256')
      .update(`${base.Id} ${archive.imageId}`)
      .digest('hex')
      .slice(0, 24);
    const name = `${REPOSITORY}:${tag}`;
    let image = await findImage(this.#engine, name);
    const misses = image === undefined ? (this.#misses.get(name) ?? 0) + 1 : 0;
    this.#misses.set(name, misses);
    if (misses === PREPARE_AT_USE) {
      await this.#prepare(base, archive, tag, sandboxId).catch((err: unknown) =>
        this.#log.warn({ err, image: base.Id }, 'cannot keep an image with execd in it'),
      );
      image = await findImage(this.#engine, name);
    }
    return image && { name, image };
  }

  /** The engine refuses to remove one that still has containers. */
  async removeUnused(): Promise<void> {
    if (Date.now() < this.#nextSweepAt) return;
    this.#nextSweepAt = Date.now() + SWEEP_EVERY_MS;
    const { docker } = this.#engine;
    for (const image of await docker.listImages({ filters: { reference: [REPOSITORY] } })) {
      if (Date.now() - image.Created * 1000 < UNUSED_FOR_MS) continue;
      for (const name of image.RepoTags ?? []) {
        if (!name.startsWith(`${REPOSITORY}:`) || this.#misses.has(name)) continue;
        await docker.getImage(name).remove({ noprune: true }).catch(unless(404, 409));
      }
    }
  }

  #prepare(
    base: ImageInspectInfo,
    archive: ExecdArchive,
    tag: string,
    sandboxId: string,
  ): Promise<void> {
    return this.#execd.withScratch(base, sandboxId, async (container) => {
      await this.#execd.install(container, archive);
      const Labels = { [LABEL.scratchFor]: '', [LABEL.owner]: '' };
      await container.commit({
        _query: { container: container.id, repo: REPOSITORY, tag },
        _body: { Labels },
      });
    });
  }
}

/** A mount over execd's folder would hide what a layer has there. */
export function hidesExecd(base: ImageInspectInfo, binds: readonly string[]): boolean {
  const targets = [
    ...Object.keys(base.Config?.Volumes ?? {}),
    ...binds.map((bind) => bind.split(':')[1] ?? ''),
  ];
  return targets.some((target) => `${EXECD_FOLDER}/`.startsWith(posix.join('/', target, '/')));
}
