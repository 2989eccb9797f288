import { messageOf } from '../../../shared/logger.ts';
import type { Config } from '../../config/schema.ts';
import { checkSqliteStore } from '../../store/sqlite.ts';
import type { Finding } from '../backend.ts';
import { Engine } from './engine/engine.ts';
import { findImage, isImageName } from './engine/images.ts';
import { secureRuntimeOf } from './launch/container-config.ts';
import { limitSettings } from './launch/limits.ts';
import { readSeccompProfile } from './launch/seccomp.ts';
import { checkNetwork, checkSecureRuntime } from './launch/validation.ts';

/** Somebody is waiting for the answer. */
const TIMEOUT_MS = 5000;

export async function checkBackend(config: Config): Promise<Finding[]> {
  const engine = new Engine(TIMEOUT_MS);
  const { docker, egress, runtime } = config;
  const findings = [checkSqliteStore(config.store.path)];
  const check = async (
    subject: string,
    mend: string,
    look: () => string | Promise<string>,
  ): Promise<boolean> => {
    try {
      findings.push({ subject, ok: true, detail: await look() });
      return true;
    } catch (error) {
      findings.push({ subject, ok: false, detail: messageOf(error), mend });
      return false;
    }
  };

  if (docker.seccomp_profile !== undefined) {
    await check(
      'seccomp profile',
      'Set docker.seccomp_profile to a JSON file, or remove it.',
      async () => {
        await readSeccompProfile(docker.seccomp_profile);
        return `${docker.seccomp_profile} can be read`;
      },
    );
  }
  const isReached = await check(
    'Docker engine',
    'Start the engine, or set DOCKER_HOST to one that this user may use.',
    async () => `version ${(await engine.info()).ServerVersion}`,
  );
  if (!isReached) return findings;
  const info = await engine.info();

  await check('network', 'Make the network, or change docker.network_mode.', async () => {
    await checkNetwork(engine, config);
    return docker.network_mode;
  });
  const secureRuntime = secureRuntimeOf(config);
  if (secureRuntime !== undefined) {
    await check('secure runtime', "Add it to `runtimes` in the engine's daemon.json.", () => {
      checkSecureRuntime(config, info);
      return secureRuntime;
    });
  }
  if (egress.limits !== undefined) {
    await check('egress limits', 'Change egress.limits.', () => {
      limitSettings(egress.limits ?? {}, info, 'egress.limits');
      return 'can be applied';
    });
  }
  const images = { 'runtime.execd_image': runtime.execd_image, 'egress.image': egress.image };
  for (const [key, name] of Object.entries(images)) {
    if (name === undefined) continue;
    await check(key, `Set ${key} to an image's name and tag.`, async () => {
      if (!isImageName(name)) throw new Error(`"${name}" is no image name`);
      return `${name} ${(await findImage(engine, name)) ? 'is present' : 'will be pulled when first needed'}`;
    });
  }
  return findings;
}
