/** One part of `npm run bench`. Each part's file exports `run` and prints its own table. */
export type Benchmark = (options: { quick: boolean }) => Promise<void>;

export function progress(message: string): void {
  console.error(`  … ${message}`);
}

/** Markdown, so that a run can be pasted into the docs as it is. */
export function printTable(title: string, rows: Record<string, string | number>[]): void {
  const columns = Object.keys(rows[0] ?? {});
  const cells = [columns, ...rows.map((row) => columns.map((column) => `${row[column] ?? ''}`))];
  const widths = columns.map((_, index) => Math.max(...cells.map((line) => line[index].length)));
  const [head, ...body] = cells.map(
    (line) => `| ${line.map((cell, index) => cell.padEnd(widths[index])).join(' | ')} |`,
  );
  const rule = `| ${widths.map((width) => '-'.repeat(width)).join(' | ')} |`;
  console.log(['', `### ${title}`, '', head, rule, ...body, ''].join('\n'));
}

/** Nearest rank; `fraction` is 0.5 for the median. */
export function percentile(values: readonly number[], fraction: number): number {
  const sorted = values.toSorted((a, b) => a - b);
  return sorted[Math.max(0, Math.ceil(sorted.length * fraction) - 1)];
}
