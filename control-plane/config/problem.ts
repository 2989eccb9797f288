/** Something wrong with one key. The text goes on from the key's name, and never holds a secret. */
export interface Problem {
  readonly key: string;
  readonly text: string;
}

/** The message has a line for each problem: where it is, and how to mend it. */
export class ConfigError extends Error {}

/** Puts before each problem its file and line, or the variable that `origins` gives for its key. */
export function describeProblems(
  problems: Problem[],
  source: string,
  toml: string,
  origins: ReadonlyMap<string, string>,
): string[] {
  const lines = keyLines(toml);
  return problems.map(({ key, text }) => {
    const line = nearestLine(key, lines);
    const where = origins.get(key) ?? (line === undefined ? source : `${source}, line ${line}`);
    return `${where}: ${key} ${text}`;
  });
}

/** A key that is missing, or inside an inline table, is reported where its parent stands. */
function nearestLine(key: string, lines: Map<string, number>): number | undefined {
  const parent = key.slice(0, Math.max(0, key.lastIndexOf('.')));
  return lines.get(key) ?? (parent === '' ? undefined : nearestLine(parent, lines));
}

/** The parser keeps no positions, so this finds the line on which each key first appears. */
function keyLines(toml: string): Map<string, number> {
  const lines = new Map<string, number>();
  let table: string[] = [];
  toml.split('\n').forEach((line, index) => {
    const [, header, key] = /^\s*(?:\[\[?([^\]]+)\]|([\w"'-][^=#]*)=)/.exec(line) ?? [];
    const parts = (header ?? key)?.replace(/["'\s]/g, '').split('.');
    if (parts === undefined) return;
    if (header !== undefined) table = parts;
    const full = header === undefined ? [...table, ...parts] : parts;
    for (let length = 1; length <= full.length; length++) {
      const name = full.slice(0, length).join('.');
      if (!lines.has(name)) lines.set(name, index + 1);
    }
  });
  return lines;
}
