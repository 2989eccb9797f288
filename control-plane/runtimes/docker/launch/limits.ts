import type { HostConfig } from 'dockerode';
import { invalidParameter } from '../../../errors.ts';
import { parseBytes, parseCpu } from '../../quantity.ts';
import type { EngineInfo } from '../engine/engine.ts';

/** The engine's own floors. */
const MIN_CORES = 0.01;
const MIN_MEMORY = 6 * 1024 * 1024;

const QUOTA_DRIVERS = ['btrfs', 'zfs', 'devicemapper'];

/** Gives the settings for one limit, or what is wrong with it. */
type Rule = (value: string, engine: EngineInfo) => HostConfig | string;

const RULES = new Map<string, Rule>([
  ['cpu', cpu],
  ['memory', memory],
  ['gpu', gpu],
  ['disk', disk],
  ['storage', disk],
  ['ephemeral-storage', disk],
]);

/** Throws for a limit that the engine would refuse, or would drop with a mere warning. */
export function limitSettings(
  limits: Readonly<Record<string, string>>,
  engine: EngineInfo,
  where = 'resourceLimits',
): HostConfig {
  const settings: HostConfig = {};
  for (const [name, value] of Object.entries(limits)) {
    const result =
      RULES.get(name)?.(value, engine) ??
      `is no limit that Docker can apply. These are: ${[...RULES.keys()].join(', ')}`;
    if (typeof result === 'string') throw invalidParameter(`${where}.${name} ${result}.`);
    if (
      result.StorageOpt &&
      (settings.StorageOpt ?? result.StorageOpt).size !== result.StorageOpt.size
    ) {
      throw invalidParameter(`${where}.${name} differs from another limit on the disk.`);
    }
    Object.assign(settings, result);
  }
  return settings;
}

function cpu(value: string, engine: EngineInfo): HostConfig | string {
  const cores = parseCpu(value) ?? 0;
  if (cores < MIN_CORES) return 'must be 10m or more, written like "500m" or "1.5"';
  if (engine.NCPU && cores > engine.NCPU) return `is more than the engine's ${engine.NCPU} CPUs`;
  if (engine.CpuCfsQuota === false) return 'cannot be enforced: the engine has no CPU quotas';
  return { NanoCpus: Math.round(cores * 1e9) };
}

function memory(value: string, engine: EngineInfo): HostConfig | string {
  const bytes = parseBytes(value) ?? 0;
  if (bytes < MIN_MEMORY) return 'must be 6Mi or more, written like "512Mi" or "1.5Gi"';
  if (engine.MemoryLimit === false) return 'cannot be enforced: the engine has no memory limits';
  return { Memory: bytes };
}

function gpu(value: string): HostConfig | string {
  const text = value.trim().toLowerCase();
  if (!/^(all|[1-9]\d{0,3})$/.test(text)) return 'must be a count of 1 or more, or "all"';
  return {
    DeviceRequests: [{ Count: text === 'all' ? -1 : Number(text), Capabilities: [['gpu']] }],
  };
}

function disk(value: string, { Driver = '', DriverStatus }: EngineInfo): HostConfig | string {
  const bytes = parseBytes(value);
  if (bytes === undefined) return 'must be a size, written like "10Gi"';
  const isOnXfs = DriverStatus?.some(([key, fs]) => key === 'Backing Filesystem' && fs === 'xfs');
  if (!QUOTA_DRIVERS.includes(Driver) && !(Driver === 'overlay2' && isOnXfs)) {
    return "cannot be enforced: the engine's storage must be overlay2 on XFS with pquota, btrfs or zfs";
  }
  return { StorageOpt: { size: `${bytes}` } };
}
