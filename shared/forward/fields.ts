// Headers travel as flat lists (name, value, name, value), which keep case, order and duplicates.

/** Whether two field names are the same but for case. Allocates nothing. */
export function isNamed(given: string, name: string): boolean {
  if (given.length !== name.length) return false;
  for (let i = 0; i < name.length; i++) {
    // No name that we look for has a character that this bit could confuse with another.
    if ((given.charCodeAt(i) | 0x20) !== (name.charCodeAt(i) | 0x20)) return false;
  }
  return true;
}

/** Field names, in any case. Most look-ups end at the length, without hashing anything. */
export class NameSet {
  readonly #byLength: (string[] | undefined)[] = [];

  constructor(names: readonly string[]) {
    for (const name of names) (this.#byLength[name.length] ??= []).push(name);
  }

  has(given: string): boolean {
    const names = given.length < this.#byLength.length ? this.#byLength[given.length] : undefined;
    if (names === undefined) return false;
    for (const name of names) if (isNamed(given, name)) return true;
    return false;
  }
}

/** Every value of one field as a comma-separated list, or `undefined` if the field is absent. */
export function fieldValue(fields: readonly string[], name: string): string | undefined {
  let joined: string | undefined;
  for (let i = 0; i < fields.length; i += 2) {
    if (!isNamed(fields[i] ?? '', name)) continue;
    joined = joined === undefined ? fields[i + 1] : `${joined}, ${fields[i + 1]}`;
  }
  return joined;
}

/** The members of a comma-separated list, in lower case. */
export function tokensOf(list: string): string[] {
  return list
    .toLowerCase()
    .split(',')
    .map(trimBlanks)
    .filter((token) => token !== '');
}

/** Spaces and tabs only. `trim` would also take bytes that the next hop reads as part of a value. */
export function trimBlanks(text: string): string {
  let [start, end] = [0, text.length];
  while (text[start] === ' ' || text[start] === '\t') start++;
  while (end > start && (text[end - 1] === ' ' || text[end - 1] === '\t')) end--;
  return text.slice(start, end);
}

export function pairsOf(fields: readonly string[]): [name: string, value: string][] {
  const pairs: [string, string][] = [];
  for (let i = 0; i < fields.length; i += 2) pairs.push([fields[i] ?? '', fields[i + 1] ?? '']);
  return pairs;
}

export function withoutField(fields: readonly string[], name: string): string[] {
  return pairsOf(fields)
    .filter(([given]) => !isNamed(given, name))
    .flat();
}

/** For APIs that take an object: a name is spelt as it first was, and holds all its values. */
export function groupFields(fields: readonly string[]): Record<string, string[]> {
  const groups = new Map<string, [string, string[]]>();
  for (const [name, value] of pairsOf(fields)) {
    const group = groups.get(name.toLowerCase()) ?? [name, []];
    group[1].push(value);
    groups.set(name.toLowerCase(), group);
  }
  return Object.fromEntries(groups.values());
}

/** A start line and its fields as they go on the wire, to be written as Latin-1. */
export function headText(startLine: string, fields: readonly string[]): string {
  let text = startLine;
  for (let i = 0; i < fields.length; i += 2) text += `\r\n${fields[i]}: ${fields[i + 1]}`;
  return `${text}\r\n\r\n`;
}

/** The length of `headText`, less the start line. */
export function fieldBytes(fields: readonly string[]): number {
  let bytes = 4;
  for (const text of fields) bytes += text.length + 2;
  return bytes;
}

/**
 * Node rewrites a `Content-Disposition` that follows `Content-Length` as UTF-8, which spoils its
 * bytes above 127. The order of different fields means nothing, so the length goes last.
 */
export function orderedForNode(fields: string[]): string[] {
  if (!/[\x80-\xff]/.test(fieldValue(fields, 'content-disposition') ?? '')) return fields;
  const length = pairsOf(fields).filter(([name]) => isNamed(name, 'content-length'));
  return [...withoutField(fields, 'content-length'), ...length.flat()];
}
