import type { IncomingMessage } from 'node:http';
import type { ImageInspectInfo } from 'dockerode';
import { isJsonObject } from '../../../../shared/json.ts';
import type { Image, Platform } from '../../../lifecycle/create-request.ts';
import { failAs, unless } from '../errors.ts';
import type { Engine } from './engine.ts';
import { jsonLines } from './json-lines.ts';

/** The engine names its machine as the kernel does, and images as Go does. */
const GO_ARCHITECTURES: Record<string, string> = { x86_64: 'amd64', aarch64: 'arm64' };

/** Looser than the engine's grammar, but it keeps a name from changing the path that it goes in. */
export function isImageName(text: string): boolean {
  return text.length <= 1024 && text.split('/').every((part) => /^[\w[][\w.:@[\]-]*$/.test(part));
}

export function platformName({ os, arch }: Platform): string {
  return `${os}/${arch}`;
}

export function platformOf(image: ImageInspectInfo): Platform {
  return { os: image.Os, arch: image.Architecture };
}

export function findImage(engine: Engine, name: string): Promise<ImageInspectInfo | undefined> {
  return engine.docker.getImage(name).inspect().catch(unless(404));
}

/** The local image if it suits the platform (by default the engine's), else a freshly pulled one. */
export async function ensureImage(
  engine: Engine,
  image: Image,
  platform: Platform | undefined,
  signal?: AbortSignal,
): Promise<ImageInspectInfo> {
  const ensure = async (): Promise<ImageInspectInfo> => {
    const arch = platform?.arch ?? GO_ARCHITECTURES[(await engine.info()).Architecture ?? ''];
    const suits = (found: ImageInspectInfo): boolean =>
      (arch ?? found.Architecture) === found.Architecture;
    const local = await findImage(engine, image.uri);
    if (local !== undefined && suits(local)) return local;
    await pull(engine, image, platform, signal);
    const pulled = await engine.docker.getImage(image.uri).inspect();
    if (platform === undefined || suits(pulled)) return pulled;
    throw new Error(
      `it is made for ${platformName(platformOf(pulled))}, not for ${platformName(platform)}`,
    );
  };
  return ensure().catch(failAs('DOCKER::SANDBOX_IMAGE_PULL_FAILED', `Cannot pull ${image.uri}`));
}

async function pull(
  engine: Engine,
  { uri, auth }: Image,
  platform: Platform | undefined,
  abortSignal: AbortSignal | undefined,
): Promise<void> {
  const progress = (await engine.docker.pull(uri, {
    authconfig: auth,
    abortSignal,
    ...(platform && { platform: platformName(platform) }),
  })) as IncomingMessage;
  progress.setTimeout(engine.timeoutMs, () =>
    progress.destroy(new Error('no progress within docker.api_timeout')),
  );
  // The status is 200 from the first layer on, so a failure is only a line among the others.
  for await (const { error, errorDetail } of jsonLines(progress)) {
    const message = isJsonObject(errorDetail) ? (errorDetail.message ?? error) : error;
    if (typeof message === 'string') throw new Error(message);
  }
}
