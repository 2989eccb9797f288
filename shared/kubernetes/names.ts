import { createHash } from 'node:crypto';
import { ID_LABEL } from './keys.ts';
import type { ObjectMeta } from './objects.ts';

const PREFIX = 'sandbox-';
const MAX_NAME_LENGTH = 63;
const DIGEST_LENGTH = 8;

/** The name of an id's agent-sandbox object. Its Service shares it, so it must be DNS-1035. */
export function dns1035Name(id: string): string {
  const plain = id
    .toLowerCase()
    .replace(/[^a-z0-9]+/g, '-')
    .replace(/^-|-$/g, '');
  if (plain === '') return PREFIX + digest(id);
  const name = /^\d/.test(plain) ? PREFIX + plain : plain;
  if (name.length <= MAX_NAME_LENGTH) return name;
  return `${name.slice(0, MAX_NAME_LENGTH - DIGEST_LENGTH - 1).replace(/-$/, '')}-${digest(id)}`;
}

/** Every name that some release has given to this id's object, in the order to try them. */
export function objectNames(id: string): string[] {
  return [...new Set([dns1035Name(id), id, id.startsWith(PREFIX) ? id : PREFIX + id])];
}

/**
 * The id label, or else the name. A label that does not lead back to the name was copied from
 * another object, and must not take over that one's traffic.
 */
export function sandboxIdOf({ name, labels }: Pick<ObjectMeta, 'name' | 'labels'>): string {
  const id = labels?.[ID_LABEL];
  return id && objectNames(id).includes(name) ? id : name;
}

/** Whether the text can stand in a label selector as one value, and mean nothing else. */
export function isLabelValue(text: string): boolean {
  return /^[A-Za-z0-9]([\w.-]{0,61}[A-Za-z0-9])?$/.test(text);
}

function digest(id: string): string {
  return createHash('sha256').update(id).digest('hex').slice(0, DIGEST_LENGTH);
}
