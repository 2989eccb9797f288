import { readFile, rm } from 'node:fs/promises';
import { homedir } from 'node:os';
import { join } from 'node:path';
import { parseJsonObject, type JsonObject } from '../../../../shared/json.ts';
import type { Logger } from '../../../../shared/logger.ts';

/** What OpenSandbox keeps beside a container, whose labels cannot change. */
export interface TakeoverFiles {
  /** The whole of the metadata, once it has been patched. */
  readonly metadata?: JsonObject;
  /** `{expires_at}`, once the sandbox has been renewed. From release 1.2 on. */
  readonly expiration?: JsonObject;
}

export async function readTakeoverFiles(id: string, log: Logger): Promise<TakeoverFiles> {
  const read = async (path: string): Promise<JsonObject | undefined> => {
    try {
      const content = parseJsonObject(await readFile(path, 'utf8'));
      if (content === undefined) throw new Error('it holds no JSON object');
      return content;
    } catch (err) {
      const isAbsent = (err as NodeJS.ErrnoException).code === 'ENOENT';
      if (!isAbsent) log.warn({ sandbox: id, path, err }, "cannot read OpenSandbox's file");
      return undefined;
    }
  };
  const [metadata, expiration] = await Promise.all(pathsOf(id).map(read));
  return { metadata, expiration };
}

export async function removeTakeoverFiles(id: string, log: Logger): Promise<void> {
  for (const path of pathsOf(id)) {
    await rm(path, { force: true }).catch((err: unknown) =>
      log.warn({ sandbox: id, path, err }, "cannot remove OpenSandbox's file"),
    );
  }
}

function pathsOf(id: string): string[] {
  const folder = join(homedir(), '.opensandbox', 'metadata');
  return [join(folder, `${id}.json`), join(folder, '_expiration', `${id}.json`)];
}
