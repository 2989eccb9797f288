import { readFileSync } from 'node:fs';
import { availableParallelism } from 'node:os';

/** Node 20 counts the CPUs that it may run on, but overlooks a container's quota. */
export function usableCpus(cgroup = '/sys/fs/cgroup'): number {
  const read = (file: string): string | undefined => {
    try {
      return readFileSync(`${cgroup}/${file}`, 'utf8');
    } catch {
      return undefined;
    }
  };
  const [quota, period] = read('cpu.max')?.split(' ') ?? [
    read('cpu/cpu.cfs_quota_us'),
    read('cpu/cpu.cfs_period_us'),
  ];
  // No quota is written as `max` or `-1`.
  const share = Number(quota) / Number(period);
  return Math.min(availableParallelism(), share > 0 ? Math.ceil(share) : Infinity);
}
