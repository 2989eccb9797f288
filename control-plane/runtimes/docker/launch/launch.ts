import type { ImageInspectInfo } from 'dockerode';
import { invalidParameter } from '../../../errors.ts';
import type { LaunchSpec } from '../../../lifecycle/create-request.ts';
import type { Sandbox } from '../../../lifecycle/sandbox.ts';
import { EGRESS_PORT } from '../../egress-env.ts';
import { ensureImage, findImage, platformName, platformOf } from '../engine/images.ts';
import { Refusal } from '../errors.ts';
import { containerName, sidecarName } from '../labels.ts';
import { portsToPublish } from '../network/network.ts';
import type { Parts } from '../parts.ts';
import { sandboxConfig, sidecarConfig, type Plan, type Source } from './container-config.ts';
import type { ExecdArchive } from './execd.ts';
import { hidesExecd } from './prepared-images.ts';
import { awaitSidecar } from './sidecar.ts';

const MAX_ATTEMPTS = 5;

/** Lost races: for a port, with a create that a dead server left under way, with an image's removal. */
const WORTH_REPEATING =
  /port is already allocated|address already in use|ports are not available|is already in use by container|no such image/i;

/** Limits that the engine turns out to lack only when it tries. */
const LIMIT_NOT_AVAILABLE = /could not select device driver|storage-opt/i;

interface Images {
  readonly base: Source;
  readonly execd?: ExecdArchive;
  readonly egress?: Source;
}

/**
 * Makes and starts a sandbox's containers. An abort takes effect between the engine's calls: it
 * would finish one that was cut off, and perhaps after the clean-up.
 */
export async function launch(
  parts: Parts,
  sandbox: Sandbox,
  spec: LaunchSpec,
  signal: AbortSignal,
): Promise<void> {
  const { settings, ports } = parts;
  const engine = await parts.engine.info();
  const images = await gatherImages(parts, sandbox, spec, signal);
  signal.throwIfAborted();
  const mounts = await parts.volumes.prepare(sandbox, spec);
  for (let attempt = 1; ; attempt++) {
    const reserved = await ports.reserve(sandbox.id, portsToPublish(settings.config, sandbox));
    const plan = { ...settings, sandbox, spec, engine, mounts, ports: reserved };
    try {
      const start = (): Promise<void> => startSandbox(parts, plan, images, signal);
      return await parts.startQueue.run(engine.NCPU, start);
    } catch (error) {
      if (!(error instanceof Refusal)) throw error;
      if (LIMIT_NOT_AVAILABLE.test(error.message)) {
        throw invalidParameter(`resourceLimits cannot be applied by this engine: ${error.message}`);
      }
      if (attempt === MAX_ATTEMPTS || !WORTH_REPEATING.test(error.message)) throw error;
      parts.log.info({ sandbox: sandbox.id, err: error }, 'trying the create again');
    }
    await parts.containers.removeAll(sandbox.id);
  }
}

/** Only the sandbox's own image gets the request's credentials. */
async function gatherImages(
  parts: Parts,
  sandbox: Sandbox,
  spec: LaunchSpec,
  signal: AbortSignal,
): Promise<Images> {
  const { engine } = parts;
  if (spec.image === undefined) throw invalidParameter('image is required.');
  const { uri } = spec.image;
  const image =
    sandbox.snapshotId === undefined
      ? await ensureImage(engine, spec.image, spec.platform, signal)
      : await snapshotImage(parts, uri);
  const egressUri = spec.networkPolicy && parts.settings.config.egress.image;
  return {
    base: { name: uri, image },
    execd: await parts.execd?.archive(platformOf(image), sandbox.id),
    egress: egressUri
      ? { name: egressUri, image: await ensureImage(engine, { uri: egressUri }, undefined, signal) }
      : undefined,
  };
}

/** Never pulled: in a registry, the name would be somebody else's. */
async function snapshotImage({ engine }: Parts, name: string): Promise<ImageInspectInfo> {
  const image = await findImage(engine, name);
  if (image === undefined) throw new Error(`the snapshot's image ${name} has been removed`);
  return image;
}

async function startSandbox(
  parts: Parts,
  plan: Plan,
  images: Images,
  signal: AbortSignal,
): Promise<void> {
  const { sandbox, spec } = plan;
  signal.throwIfAborted();
  const sidecarId = images.egress && (await startSidecar(parts, plan, images.egress, signal));
  const prepared = await findPrepared(parts, plan, images);
  signal.throwIfAborted();
  const container = await parts.engine.create(
    containerName(sandbox.id),
    sandboxConfig(plan, prepared ?? images.base, sidecarId),
    spec.platform && platformName(spec.platform),
  );
  if (images.execd && !prepared) await parts.execd?.install(container, images.execd);
  signal.throwIfAborted();
  await container.start();
}

async function findPrepared(
  { preparedImages }: Parts,
  { sandbox, config, mounts }: Plan,
  { base, execd }: Images,
): Promise<Source | undefined> {
  // With a layer in between, the engine would not see that a snapshot is in use.
  if (execd === undefined || sandbox.snapshotId !== undefined) return undefined;
  const binds = [...config.docker.sandbox_binds, ...mounts.binds];
  if (mounts.runtimeVolume !== undefined || hidesExecd(base.image, binds)) return undefined;
  return preparedImages?.find(base.image, execd, sandbox.id);
}

async function startSidecar(
  parts: Parts,
  plan: Plan,
  source: Source,
  signal: AbortSignal,
): Promise<string> {
  const { id, egressToken: token } = plan.sandbox;
  const port = plan.ports[EGRESS_PORT];
  if (token === undefined || port === undefined) throw new Error('the sidecar has no token');
  const sidecar = await parts.engine.create(sidecarName(id), sidecarConfig(plan, source, token));
  await sidecar.start();
  const timeoutSeconds = plan.config.egress.readiness_timeout_seconds;
  await awaitSidecar(
    sidecar,
    { host: parts.network.hosts.local, port, token, timeoutSeconds },
    signal,
  );
  return sidecar.id;
}
