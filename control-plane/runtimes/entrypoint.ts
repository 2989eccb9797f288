import { split } from 'shlex';
import { invalidParameter } from '../errors.ts';

/** A lone element with a space in it is a command line, as in OpenSandbox. */
export function splitEntrypoint(entrypoint: readonly string[]): string[] {
  const [first, ...rest] = entrypoint;
  if (rest.length > 0 || !first?.includes(' ')) return [...entrypoint];
  if (first.trim() === '') throw invalidParameter('entrypoint is blank.');
  try {
    return split(first);
  } catch {
    throw invalidParameter('entrypoint has a quote that is never closed.');
  }
}
