import { Optional, Type, type Static } from '@sinclair/typebox';
import { invalidParameter } from '../../errors.ts';
import type { Volume } from '../../lifecycle/create-request.ts';
import { apiError } from '../errors.ts';
import { closed, defaulted, dnsLabel } from '../fields.ts';

export const VolumeBody = closed({
  name: dnsLabel(63),
  mountPath: Type.String({ pattern: '^/[^\\x00]*$', 'x-expected': 'an absolute path' }),
  readOnly: defaulted(Type.Boolean(), false),
  subPath: Optional(Type.String()),
  host: Optional(closed({ path: Type.String() })),
  pvc: Optional(
    closed({
      claimName: dnsLabel(253),
      createIfNotExists: defaulted(Type.Boolean(), true),
      deleteOnSandboxTermination: defaulted(Type.Boolean(), false),
      storageClass: Optional(Type.String()),
      storage: Optional(
        Type.String({
          pattern: '^\\d+(\\.\\d+)?(Ki|Mi|Gi|Ti|Pi|Ei)?$',
          'x-expected': 'a size such as "1Gi"',
        }),
      ),
      accessModes: Optional(Type.Array(Type.String())),
    }),
  ),
  ossfs: Optional(Type.Unknown({ description: 'Not supported.' })),
});

/** The rules that hold on every runtime. */
export function readVolumes(
  volumes: Static<typeof VolumeBody>[],
  allowedHostPaths: readonly string[],
): Volume[] {
  const names = new Set<string>();
  const mountPaths = new Set<string>();
  return volumes.map(({ ossfs, subPath, ...volume }, index) => {
    const where = `volumes[${index}]`;
    if (ossfs !== undefined)
      throw invalidParameter(`${where}.ossfs: OSSFS volumes are not supported.`);
    if ((volume.host === undefined) === (volume.pvc === undefined)) {
      throw invalidParameter(`${where} needs exactly one of host and pvc.`);
    }
    if (names.has(volume.name)) {
      throw apiError('VOLUME::DUPLICATE_NAME', `${where}.name "${volume.name}" is used twice.`);
    }
    if (mountPaths.has(volume.mountPath))
      throw invalidParameter(`${where}.mountPath is used twice.`);
    names.add(volume.name);
    mountPaths.add(volume.mountPath);
    if (volume.host !== undefined)
      checkHostPath(volume.host.path, `${where}.host.path`, allowedHostPaths);
    if (!subPath) return volume;
    if (/^[/\\]|\0/.test(subPath) || segmentsOf(subPath).includes('..')) {
      throw apiError(
        'VOLUME::INVALID_SUB_PATH',
        `${where}.subPath must be relative, without "..".`,
      );
    }
    return { ...volume, subPath };
  });
}

function checkHostPath(path: string, where: string, allowed: readonly string[]): void {
  const isAbsolute = /^(\/|[A-Za-z]:[\\/])/.test(path);
  if (!isAbsolute || /[\\/]{2}|[^:][\\/]$|\0/.test(path) || segmentsOf(path).includes('..')) {
    const message = `${where} must be an absolute path, without "..", "//" or a trailing slash.`;
    throw apiError('VOLUME::INVALID_HOST_PATH', message);
  }
  if (!allowed.some((folder) => isInside(path, folder))) {
    const message = `${where} is not under any folder of the server's storage.allowed_host_paths.`;
    throw apiError('VOLUME::HOST_PATH_NOT_ALLOWED', message);
  }
}

function isInside(path: string, folder: string): boolean {
  const segments = segmentsOf(path);
  return segmentsOf(folder).every((segment, index) => segment === segments[index]);
}

/** A backslash separates only in a Windows path. Elsewhere it is part of a name. */
function segmentsOf(path: string): string[] {
  return path.split(/^[A-Za-z]:/.test(path) ? /[\\/]/ : '/').filter((segment) => segment !== '');
}
