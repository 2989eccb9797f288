import { cpus } from 'node:os';
import { percentile, printTable, progress } from '../report.ts';
import type { Load } from './loads.ts';
import { cpuSeconds, megabytes, rssBytes, stolenSeconds, type Server } from './processes.ts';

export interface Entrant {
  server: Server;
  load: Load;
}

export interface Score {
  perCpuSecond: number;
  p50Ms: number;
  p99Ms: number;
  rssBytes: number;
}

/** Every round's score, by entrant. */
export type Scores = Record<string, Score[]>;

export interface Schedule {
  rounds: number;
  seconds: number;
  warmUpSeconds: number;
  /** All at once on the one core: the figures are worse, but their ratios show a few per cent. */
  together?: boolean;
}

/** Runs the entrants in turn, round after round, so that the machine's drift falls on all alike. */
export async function runRounds(
  title: string,
  entrants: Record<string, Entrant>,
  { rounds, seconds, warmUpSeconds, together }: Schedule,
): Promise<Scores> {
  const order = Object.entries(entrants);
  const scores: Scores = Object.fromEntries(order.map(([name]) => [name, []]));
  progress(`${title}: warming up`);
  for (const [, { server, load }] of order) await load(server.port, warmUpSeconds);
  const measure = async ([name, { server, load }]: [string, Entrant]) => {
    const before = cpuSeconds(server.pid);
    const { requests, p50Ms, p99Ms } = await load(server.port, seconds);
    const perCpuSecond = requests / (cpuSeconds(server.pid) - before);
    scores[name].push({ perCpuSecond, p50Ms, p99Ms, rssBytes: rssBytes(server.pid) });
  };
  for (let round = 1; round <= rounds; round++) {
    progress(`${title}: round ${round} of ${rounds}`);
    if (together) await Promise.all(order.map(measure));
    else for (const entrant of round % 2 ? order : order.toReversed()) await measure(entrant);
  }
  return scores;
}

export async function contest(...args: Parameters<typeof runRounds>): Promise<Scores> {
  const [startedAt, stolenBefore] = [performance.now(), stolenSeconds()];
  const scores = await runRounds(...args);
  const coreSeconds = (cpus().length * (performance.now() - startedAt)) / 1000;
  const stolen = (100 * (stolenSeconds() - stolenBefore)) / coreSeconds;
  printScores(args[0], scores);
  console.log(`The hypervisor took ${stolen.toFixed(1)}% of the cores' time.`);
  return scores;
}

export function median(rounds: Score[], figure: keyof Score = 'perCpuSecond'): number {
  return percentile(
    rounds.map((score) => score[figure]),
    0.5,
  );
}

/** The median of each round's ratio: neighbours in time have met the same machine. */
export function ratio(a: Score[], b: Score[], figure: keyof Score = 'perCpuSecond'): number {
  return percentile(
    a.map((score, round) => score[figure] / b[round][figure]),
    0.5,
  );
}

export function printScores(title: string, scores: Scores): void {
  const [[firstName, first]] = Object.entries(scores);
  const rows = Object.entries(scores).map(([name, rounds]) => ({
    Proxy: name,
    'Per CPU-second': Math.round(median(rounds)),
    'CPU µs each': (1e6 / median(rounds)).toFixed(1),
    [`Against ${firstName}`]: ratio(rounds, first).toFixed(2),
    'p50 ms': median(rounds, 'p50Ms').toFixed(2),
    'p99 ms': median(rounds, 'p99Ms').toFixed(2),
    RSS: megabytes(median(rounds, 'rssBytes')),
  }));
  printTable(title, rows);
}

export function atLeast(work: string, required: number, measured: number, unit = '×') {
  return requirement(work, `≥ ${required}${unit}`, measured, unit, measured >= required);
}

export function atMost(work: string, required: number, measured: number, unit = '×') {
  return requirement(work, `≤ ${required}${unit}`, measured, unit, measured <= required);
}

function requirement(work: string, required: string, measured: number, unit: string, met: boolean) {
  const shown = `${Number(measured.toFixed(2))}${unit}`;
  return { Work: work, Required: required, Measured: shown, Met: met ? 'yes' : 'NO' };
}
