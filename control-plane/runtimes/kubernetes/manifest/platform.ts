import type { V1NodeSelectorRequirement, V1PodSpec } from '@kubernetes/client-node';
import { invalidParameter } from '../../../errors.ts';
import type { Platform } from '../../../lifecycle/create-request.ts';

const OS_LABEL = 'kubernetes.io/os';
const ARCH_LABEL = 'kubernetes.io/arch';

export function platformOf(pod: Partial<V1PodSpec> | undefined): Platform | undefined {
  const { [OS_LABEL]: os, [ARCH_LABEL]: arch } = pod?.nodeSelector ?? {};
  return os && arch ? { os, arch } : undefined;
}

/** The node selector for `platform`. Throws if the template's own rules leave no node for it. */
export function selectPlatform(
  platform: Platform,
  template: Partial<V1PodSpec>,
): Record<string, string> {
  const wanted: Record<string, string> = { [OS_LABEL]: platform.os, [ARCH_LABEL]: platform.arch };
  const allows = ({ key, operator, values = [] }: V1NodeSelectorRequirement): boolean => {
    const value = wanted[key];
    if (value === undefined) return true;
    if (operator === 'In') return values.includes(value);
    return operator === 'NotIn' ? !values.includes(value) : operator !== 'DoesNotExist';
  };
  const refuse = (rule: string): Error =>
    invalidParameter(
      `platform ${platform.os}/${platform.arch} conflicts with the ${rule} of the server's template`,
    );

  const selected = Object.entries(template.nodeSelector ?? {});
  if (selected.some(([key, value]) => (wanted[key] ?? value) !== value)) {
    throw refuse('nodeSelector');
  }
  const required = template.affinity?.nodeAffinity?.requiredDuringSchedulingIgnoredDuringExecution;
  const terms = required?.nodeSelectorTerms ?? [];
  if (terms.length > 0 && !terms.some((term) => (term.matchExpressions ?? []).every(allows))) {
    throw refuse('nodeAffinity');
  }
  return wanted;
}
