import type { V1ResourceRequirements } from '@kubernetes/client-node';
import { invalidParameter } from '../../../errors.ts';
import type { LaunchSpec } from '../../../lifecycle/create-request.ts';
import { parseBytes, parseCpu } from '../../quantity.ts';

/** The API's portable names for what Kubernetes calls otherwise. */
const ALIASES = new Map([
  ['gpu', 'nvidia.com/gpu'],
  ['disk', 'ephemeral-storage'],
  ['storage', 'ephemeral-storage'],
]);

/** Without Kubernetes' suffix `m`: nobody who writes `512m` of memory means half a byte. */
const BYTE_QUANTITY = /^(\d+(\.\d*)?|\.\d+)([KMGTPE]i|[kMGTPE]|[eE]\d+)?$/;

const SMALLEST_CPU = 0.001;

/** A BatchSandbox takes any pod template, so a bad value would only show as a pod that never comes. */
export function resourcesOf(spec: LaunchSpec): V1ResourceRequirements | undefined {
  const limits = translate('resourceLimits', spec.resourceLimits);
  const requests = translate('resourceRequests', spec.resourceRequests ?? {}) ?? limits;
  return requests && { limits, requests };
}

function translate(
  field: string,
  amounts: Readonly<Record<string, string>>,
): Record<string, string> | undefined {
  const entries = Object.entries(amounts).flatMap(([key, text]): [string, string][] => {
    const name = ALIASES.get(key) ?? key;
    const amount = quantityOf(name, text.trim(), `${field}.${key}`);
    return amount === '0' ? [] : [[name, amount]];
  });
  return entries.length > 0 ? Object.fromEntries(entries) : undefined;
}

function quantityOf(name: string, text: string, field: string): string {
  if (name === 'cpu') {
    if ((parseCpu(text) ?? 0) >= SMALLEST_CPU) return text.toLowerCase();
    throw invalidParameter(`${field} must be at least 1m, written like "500m" or "2"`);
  }
  if (name === 'memory' || name === 'ephemeral-storage' || name.startsWith('hugepages-')) {
    return byteQuantity(text, field);
  }
  if (!name.includes('/')) {
    throw invalidParameter(
      `${field} is not a resource. Use cpu, memory, disk, gpu, or a name like "amd.com/gpu".`,
    );
  }
  if (/^\d+([KMGT]i|[kMGT])?$/.test(text)) return text;
  throw invalidParameter(`${field} must be a whole number on Kubernetes`);
}

/** Keeps what Kubernetes can read as it is written, and turns other spellings into bytes. */
export function byteQuantity(text: string, field: string): string {
  if (BYTE_QUANTITY.test(text) && parseFloat(text) > 0) return text;
  const bytes = parseBytes(text);
  if (bytes !== undefined) return String(bytes);
  throw invalidParameter(`${field} must be a size, such as "512Mi" or "2Gi"`);
}
