import { parseJsonObject } from '../../../../shared/json.ts';
import { messageOf } from '../../../../shared/logger.ts';
import { readTextFile } from '../../../../shared/text-file.ts';

const ENGINE_PROFILES = ['unconfined', 'builtin'];

/** The value for the engine's `seccomp=` option: a name of its own, or the profile as JSON. */
export async function readSeccompProfile(path: string | undefined): Promise<string | undefined> {
  if (path === undefined) return undefined;
  if (ENGINE_PROFILES.includes(path)) return path;
  try {
    const profile = parseJsonObject(await readTextFile(path));
    if (profile === undefined) throw new Error('it holds no JSON object');
    return JSON.stringify(profile);
  } catch (cause) {
    throw new Error(`cannot use ${path} (docker.seccomp_profile): ${messageOf(cause)}`, { cause });
  }
}
