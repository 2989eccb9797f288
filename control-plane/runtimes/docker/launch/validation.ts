import type { Config } from '../../../config/schema.ts';
import { invalidParameter } from '../../../errors.ts';
import type { CreateRequest } from '../../../lifecycle/create-request.ts';
import type { Sandbox } from '../../../lifecycle/sandbox.ts';
import { splitEnv } from '../../egress-env.ts';
import { splitEntrypoint } from '../../entrypoint.ts';
import type { Engine, EngineInfo } from '../engine/engine.ts';
import { isImageName } from '../engine/images.ts';
import { dockerError, unless } from '../errors.ts';
import { EXECD_PORT, isUserDefined } from '../network/network.ts';
import { secureRuntimeOf } from './container-config.ts';
import { limitSettings } from './limits.ts';

/** Throws for what this configuration and this engine cannot honour. */
export function checkRequest(request: CreateRequest, config: Config, engine: EngineInfo): void {
  if (request.poolRef !== undefined) {
    const message = 'extensions.poolRef needs the Kubernetes runtime: Docker has no pools.';
    throw dockerError('SANDBOX::UNSUPPORTED_POOL_REF', message);
  }
  if (request.image !== undefined && !isImageName(request.image.uri)) {
    throw invalidParameter('image.uri is no image name, such as "python:3.12".');
  }
  const { network_mode: mode } = config.docker;
  if (request.networkPolicy !== undefined && mode !== 'bridge') {
    throw invalidParameter(
      `networkPolicy needs docker.network_mode = "bridge", and this server has "${mode}".`,
    );
  }
  splitEntrypoint(request.entrypoint);
  splitEnv(request);
  limitSettings(request.resourceLimits, engine);
}

export async function checkNetwork(engine: Engine, { docker }: Config): Promise<void> {
  const name = docker.network_mode;
  if (!isUserDefined(name)) return;
  if (await engine.docker.getNetwork(encodeURIComponent(name)).inspect().catch(unless(404))) return;
  throw invalidParameter(
    `The network "${name}" (docker.network_mode) does not exist. Make it with: docker network create ${name}`,
  );
}

/** Without it, sandboxes would run with less isolation than was asked for, or not at all. */
export function checkSecureRuntime(config: Config, { Runtimes = {} }: EngineInfo): void {
  const name = secureRuntimeOf(config);
  if (name === undefined || Object.hasOwn(Runtimes, name)) return;
  const known = Object.keys(Runtimes).join(', ');
  throw new Error(`the Docker engine has no runtime "${name}" (secure_runtime). It has: ${known}.`);
}

/** execd's port is fixed, so commands for a second sandbox would be run in the first. */
export function checkHostNetworkIsFree(sandbox: Sandbox, all: Iterable<Sandbox>): void {
  const isEarlier = (other: Sandbox): boolean =>
    (other.createdAt - sandbox.createdAt || other.id.localeCompare(sandbox.id)) < 0;
  for (const other of all) {
    const { state, details } = other.observed;
    if (other.id === sandbox.id || other.failure !== undefined) continue;
    if (state === 'Terminated' || state === 'Failed') continue;
    if (state === 'Pending' ? !isEarlier(other) : details?.network !== 'host') continue;
    throw dockerError(
      'DOCKER::HOST_NETWORK_IN_USE',
      `Sandbox ${other.id} has execd's port ${EXECD_PORT} on the host's network. Delete it, or set docker.network_mode = "bridge" to run several sandboxes.`,
    );
  }
}
