import type { Config } from '../../config/schema.ts';
import { invalidParameter } from '../../errors.ts';
import {
  IDLE_ENTRYPOINT,
  type CreateRequest,
  type Platform,
} from '../../lifecycle/create-request.ts';
import { parseBytes, parseCpu } from '../../runtimes/quantity.ts';
import { quote } from '../errors.ts';
import { readInput } from '../input.ts';
import { checkMetadata } from '../metadata.ts';
import { CreateBody } from './body.ts';
import { readPolicies } from './lifecycle.ts';
import { readNetworkPolicy } from './network-policy.ts';
import { readVolumes } from './volumes.ts';

/** A hundred years: the deadline is still a date that every client can parse. */
const MAX_TIMEOUT_SECONDS = 3_153_600_000;

/** Checks a create call's parsed JSON, by every rule that holds on all runtimes. Throws `ApiError`. */
export function parseCreateRequest(json: unknown, config: Config): CreateRequest {
  return toCreateRequest(readInput(CreateBody, json), config);
}

/** The same, for a body that already fits its schema. */
export function toCreateRequest(body: CreateBody, config: Config): CreateRequest {
  if (body.templateId !== undefined) {
    throw invalidParameter('templateId belongs to fast-sandbox, which is not supported.');
  }
  checkMetadata(body.metadata, 'SANDBOX::INVALID_METADATA_LABEL');
  const request: CreateRequest = {
    ...readSource(body),
    ...readPolicies(body.lifecycle, body.extensions, config),
    timeoutMs: readTimeout(body.timeout, config),
    env: readEnv(body.env),
    metadata: body.metadata,
    extensions: body.extensions,
    resourceLimits: readResources(body.resourceLimits ?? {}, 'resourceLimits'),
    resourceRequests:
      body.resourceRequests && readResources(body.resourceRequests, 'resourceRequests'),
    platform: body.platform && readPlatform(body.platform),
    networkPolicy: readNetworkPolicy(body.networkPolicy, config),
    credentialProxy: body.credentialProxy?.enabled ?? false,
    secureAccess: body.secureAccess,
    volumes: readVolumes(body.volumes, config.storage.allowed_host_paths),
  };
  checkCombinations(request, config);
  return request;
}

/** What is to run: an image, a snapshot, or a pod of a pool. */
function readSource(
  body: CreateBody,
): Pick<CreateRequest, 'image' | 'snapshotId' | 'poolRef' | 'entrypoint'> {
  const uri = body.image?.uri.trim();
  const image = uri ? { ...body.image, uri } : undefined;
  const snapshotId = body.snapshotId?.trim() || undefined;
  const poolRef = body.extensions.poolRef?.trim() || undefined;
  if (body.entrypoint?.[0]?.trim() === '' || body.entrypoint?.some((word) => word.includes('\0'))) {
    throw invalidParameter('entrypoint must begin with a command, and hold no NUL character.');
  }
  if (poolRef !== undefined) return { poolRef, snapshotId, entrypoint: body.entrypoint ?? [] };

  if ((image === undefined) === (snapshotId === undefined)) {
    throw invalidParameter('Exactly one of image.uri and snapshotId is required.');
  }
  if (image !== undefined && /[\s\p{Cc}]/u.test(image.uri)) {
    throw invalidParameter('image.uri must hold no blanks or control characters.');
  }
  if (image !== undefined && body.entrypoint === undefined) {
    throw invalidParameter('entrypoint is required with image.');
  }
  if (body.resourceLimits === undefined) {
    throw invalidParameter('resourceLimits is required. It may be {}.');
  }
  return { image, snapshotId, entrypoint: body.entrypoint ?? IDLE_ENTRYPOINT };
}

function readTimeout(seconds: number | undefined, { server, limits }: Config): number | null {
  if (seconds === undefined) return null;
  if (seconds < limits.min_timeout_seconds) {
    throw invalidParameter(
      `timeout must be at least ${limits.min_timeout_seconds} seconds, or null.`,
    );
  }
  const max = Math.min(server.max_sandbox_timeout_seconds ?? Infinity, MAX_TIMEOUT_SECONDS);
  if (seconds > max) {
    throw invalidParameter(
      `timeout must be at most ${max} seconds (server.max_sandbox_timeout_seconds), or null.`,
    );
  }
  return seconds * 1000;
}

function readEnv(env: CreateBody['env']): Record<string, string> {
  const entries = Object.entries(env).filter(
    (entry): entry is [string, string] => entry[1] !== null,
  );
  for (const [name, value] of entries) {
    if (name === '' || /[=\0]/.test(name)) {
      // What follows an "=" is a value in the wrong place, and perhaps a secret.
      const shown = quote(name.replace(/=.*/s, '='));
      throw invalidParameter(`env name ${shown} must not be empty, or hold "=" or NUL.`);
    }
    if (value.includes('\0'))
      throw invalidParameter(`env ${quote(name)} must hold no NUL character.`);
    if (name === 'OPENSANDBOX_LIFECYCLE') {
      throw invalidParameter(
        `env ${name} is reserved for lifecycle hooks, which are not supported.`,
      );
    }
  }
  return Object.fromEntries(entries);
}

/** Other resources mean different things on different runtimes, which check them. */
function readResources(resources: Record<string, string>, where: string): Record<string, string> {
  if (resources.cpu !== undefined && !parseCpu(resources.cpu)) {
    throw invalidParameter(`${where}.cpu must be an amount above zero, such as "500m" or "1.5".`);
  }
  if (resources.memory !== undefined && !parseBytes(resources.memory)) {
    throw invalidParameter(
      `${where}.memory must be a size above zero, such as "512Mi" or "1.5Gi".`,
    );
  }
  return resources;
}

function readPlatform(platform: Platform): Platform {
  const os = platform.os.trim().toLowerCase();
  const arch = platform.arch.trim().toLowerCase();
  if (os === 'windows') throw invalidParameter('platform.os: Windows guests are not supported.');
  if (os !== 'linux') throw invalidParameter('platform.os must be "linux".');
  if (arch !== 'amd64' && arch !== 'arm64') {
    throw invalidParameter('platform.arch must be "amd64" or "arm64".');
  }
  return { os, arch };
}

function checkCombinations(request: CreateRequest, config: Config): void {
  for (const field of ['snapshotId', 'credentialProxy', 'networkPolicy'] as const) {
    if (request.poolRef === undefined || !request[field]) continue;
    throw invalidParameter(
      `${field} cannot be combined with extensions.poolRef: a pool's pods already run.`,
    );
  }
  if (request.credentialProxy && request.networkPolicy === undefined) {
    throw invalidParameter('credentialProxy needs a networkPolicy, whose sidecar does the work.');
  }
  if (request.secureAccess && config.ingress.mode !== 'gateway') {
    throw invalidParameter(
      'secureAccess needs ingress.mode = "gateway" in the server\'s config: nothing guards a direct endpoint.',
    );
  }
}
