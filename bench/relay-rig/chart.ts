import { ratio, type Scores } from './contest.ts';

const WIDTH = 720;
const LABEL_WIDTH = 200;
const ROW = 24;

/** A bar for each proxy in each contest, against the contest's first entrant. */
export function drawChart(contests: Record<string, Scores>, isOurs: (name: string) => boolean) {
  const groups = Object.entries(contests).map(([title, scores]) => {
    const [first] = Object.values(scores);
    const bars = Object.entries(scores).map(
      ([name, rounds]) => [name, ratio(rounds, first)] as const,
    );
    return { title, bars };
  });
  const longest = Math.max(...groups.flatMap(({ bars }) => bars.map(([, value]) => value)));
  const scale = (WIDTH - LABEL_WIDTH - 60) / longest;
  const heading = 'Work per CPU-second on one core (HAProxy = 1; longer is better)';
  const parts = [`<text x="16" y="28" font-size="16" font-weight="600">${heading}</text>`];
  let y = 36;
  for (const { title, bars } of groups) {
    parts.push(`<text x="16" y="${(y += ROW + 8)}" font-weight="600">${title}</text>`);
    for (const [name, value] of bars) {
      const width = Math.round(value * scale);
      const fill = isOurs(name) ? '#0969da' : '#afb8c1';
      parts.push(
        `<text x="${LABEL_WIDTH - 8}" y="${(y += ROW)}" text-anchor="end">${name}</text>`,
        `<rect x="${LABEL_WIDTH}" y="${y - 13}" width="${width}" height="17" fill="${fill}"/>`,
        `<text x="${LABEL_WIDTH + width + 6}" y="${y}">${value.toFixed(2)}</text>`,
      );
    }
  }
  return `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 ${WIDTH} ${y + ROW}" role="img"
  aria-label="${heading}" font-family="system-ui, sans-serif" font-size="13" fill="#1f2328">
<rect width="100%" height="100%" fill="#fff"/>
${parts.join('\n')}
</svg>
`;
}
