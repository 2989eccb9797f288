import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { parse, parseAllDocuments } from 'yaml';
import { ROOT } from '../support/programs.ts';

export function deployFile(path: string): string {
  return readFileSync(join(ROOT, 'deploy', path), 'utf8');
}

export const KUSTOMIZATION = parse(deployFile('kubernetes/kustomization.yaml'));

export const MANIFESTS = (KUSTOMIZATION.resources as string[])
  .flatMap((file) => parseAllDocuments(deployFile(`kubernetes/${file}`)))
  .map((document) => document.toJS());

export function manifest(kind: string, name: string) {
  return MANIFESTS.find((each) => each.kind === kind && each.metadata.name === name);
}

/** One verb on one resource. Without a namespace, in all of them. */
export interface Grant {
  verb: string;
  group: string;
  resource: string;
  namespace?: string;
}

/** All that the bindings give to the service account of this Deployment. */
export function grantsOf(deployment: string): Grant[] {
  const { metadata, spec } = manifest('Deployment', deployment);
  const isAccount = (subject: Record<string, string>) =>
    subject.name === spec.template.spec.serviceAccountName &&
    subject.namespace === metadata.namespace;
  const grants: Grant[] = [];
  for (const binding of MANIFESTS.filter((each) => each.subjects?.some(isAccount))) {
    const { namespace } = binding.metadata;
    const role = manifest(binding.roleRef.kind, binding.roleRef.name);
    if (role.kind === 'Role' && role.metadata.namespace !== namespace) continue;
    for (const { apiGroups, resources, verbs } of role.rules)
      for (const group of apiGroups)
        for (const resource of resources)
          for (const verb of verbs) grants.push({ verb, group, resource, namespace });
  }
  return grants;
}
