import { isIP } from 'node:net';
import { Optional, Type, type Static } from '@sinclair/typebox';
import type { Config } from '../../config/schema.ts';
import { invalidParameter } from '../../errors.ts';
import type { NetworkPolicy } from '../../lifecycle/create-request.ts';
import { closed, Port } from '../fields.ts';

const Action = Type.String({ description: '`allow` or `deny`.' });

const Rule = closed({
  action: Action,
  target: Optional(
    Type.String({ description: 'A domain, `*.domain`, an IP address or a CIDR range.' }),
  ),
  ports: Optional(
    Type.Array(Port, { maxItems: 256, description: 'TCP ports. Not with a domain.' }),
  ),
});

export const NetworkPolicyBody = closed({
  defaultAction: Optional(Action),
  egress: Optional(Type.Array(Rule)),
});

/** `{}` is no policy at all, and starts no sidecar. */
export function readNetworkPolicy(
  { defaultAction, egress }: Static<typeof NetworkPolicyBody> = {},
  config: Config,
): NetworkPolicy | undefined {
  if (defaultAction === undefined && egress === undefined) return undefined;
  const policy = {
    ...(defaultAction && {
      defaultAction: readAction(defaultAction, 'networkPolicy.defaultAction'),
    }),
    egress: (egress ?? []).map((rule, index) => readRule(rule, `networkPolicy.egress[${index}]`)),
  };
  // The process runtime refuses every policy, and an image would not help it.
  if (config.egress.image === undefined && config.runtime.type !== 'process') {
    throw invalidParameter("networkPolicy needs egress.image in the server's config.");
  }
  return policy;
}

function readRule(rule: Static<typeof Rule>, where: string): NetworkPolicy['egress'][number] {
  const action = readAction(rule.action, `${where}.action`);
  const target = rule.target?.trim() || undefined;
  const ports = rule.ports?.length ? rule.ports : undefined;
  if (target === undefined && ports === undefined) {
    throw invalidParameter(`${where} needs a target, or ports.`);
  }
  if (target !== undefined && ports !== undefined && isIP(target.replace(/\/\d+$/, '')) === 0) {
    throw invalidParameter(`${where}.ports needs an IP address or a CIDR range as its target.`);
  }
  return { action, ...(target && { target }), ...(ports && { ports }) };
}

function readAction(text: string, where: string): string {
  const action = text.trim().toLowerCase();
  if (action === 'allow' || action === 'deny') return action;
  throw invalidParameter(`${where} must be "allow" or "deny".`);
}
