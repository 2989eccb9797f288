import { stat } from 'node:fs/promises';
import { messageOf, type Logger } from '../../shared/logger.ts';
import { readTextFile } from '../../shared/text-file.ts';
import type { Provider, RouteSink } from './provider.ts';
import { parseRoutesFile } from './routes-file.ts';

/** Polling, unlike a watch, survives renames, a ConfigMap's swapped links and network mounts. */
const POLL_MS = 200;

/** Routes from a file, which is read again when it changes. A broken edit changes nothing. */
export class FileProvider implements Provider {
  readonly #path: string;
  readonly #log: Logger;
  #sink: RouteSink | undefined;
  #version: string | undefined;
  #brokenSince: number | undefined;
  #checking = Promise.resolve();
  #poll: NodeJS.Timeout | undefined;

  constructor(path: string, log: Logger) {
    this.#path = path;
    this.#log = log;
  }

  async start(sink: RouteSink): Promise<void> {
    this.#sink = sink;
    this.#version = await this.#currentVersion();
    await this.#load();
    this.#poll = setInterval(() => void this.catchUp(), POLL_MS).unref();
  }

  catchUp(): Promise<void> {
    this.#checking = this.#checking.then(() => this.#reloadIfChanged());
    return this.#checking;
  }

  staleness(): number {
    return this.#brokenSince === undefined ? 0 : performance.now() - this.#brokenSince;
  }

  close(): Promise<void> {
    clearInterval(this.#poll);
    this.#sink = undefined;
    return this.#checking;
  }

  async #reloadIfChanged(): Promise<void> {
    const version = await this.#currentVersion();
    if (version === this.#version) return;
    this.#version = version;
    try {
      this.#log.info({ routes: await this.#load() }, 'routes file reloaded');
      this.#brokenSince = undefined;
    } catch (err) {
      this.#brokenSince ??= performance.now();
      this.#log.error({ err }, 'the routes file is broken; keeping the last good routes');
    }
  }

  async #load(): Promise<number> {
    const routes = parseRoutesFile(await readTextFile(this.#path), this.#path);
    this.#sink?.replace(routes);
    return routes.length;
  }

  #currentVersion(): Promise<string> {
    return stat(this.#path, { bigint: true }).then(
      ({ ino, size, mtimeNs, ctimeNs }) => `${ino} ${size} ${mtimeNs} ${ctimeNs}`,
      messageOf,
    );
  }
}
