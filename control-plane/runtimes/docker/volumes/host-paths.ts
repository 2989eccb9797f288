import { lstat, mkdir, readlink } from 'node:fs/promises';
import { dirname, join, resolve, sep } from 'node:path';
import type { Volume } from '../../../lifecycle/create-request.ts';
import { dockerError, failAs } from '../errors.ts';

/** As many as Linux follows. */
const MAX_LINKS = 40;

/** The real path of a host volume. Throws unless that lies inside the allowed paths. */
export async function allowedHostPath(
  { name, subPath = '' }: Volume,
  path: string,
  allowed: readonly string[],
): Promise<string> {
  const [real, ...roots] = await Promise.all(
    [join(path, subPath), ...allowed].map((each) => followLinks(each)),
  );
  // A colon would end the path early in the engine's `source:target:mode`.
  if (real !== undefined && !real.includes(':') && roots.some((root) => isInside(real, root)))
    return real;
  throw dockerError(
    'VOLUME::HOST_PATH_NOT_ALLOWED',
    `The host path of volume "${name}" leads outside storage.allowed_host_paths.`,
  );
}

/** A file may be mounted too. */
export async function makeUnlessPresent(path: string): Promise<void> {
  if (await lstat(path).catch(() => undefined)) return;
  await mkdir(path, { recursive: true }).catch(
    failAs('VOLUME::HOST_PATH_CREATE_FAILED', 'Cannot make the folder of a host volume'),
  );
}

export function isInside(path: string | undefined, root: string | undefined): boolean {
  if (path === undefined || root === undefined) return false;
  return join(path, sep).startsWith(join(root, sep));
}

/**
 * Like `realpath`, but for a path whose end does not exist yet, or is a link to something that does
 * not. What this process cannot see is taken as written. `undefined` for a loop of links.
 */
export async function followLinks(
  path: string,
  budget = { links: MAX_LINKS },
): Promise<string | undefined> {
  let real: string = sep;
  for (const part of resolve(path).split(sep)) {
    const next = join(real, part);
    const target = await readlink(next).catch(() => undefined);
    if (target !== undefined && budget.links-- === 0) return undefined;
    const followed =
      target === undefined ? next : await followLinks(resolve(dirname(next), target), budget);
    if (followed === undefined) return undefined;
    real = followed;
  }
  return real;
}
