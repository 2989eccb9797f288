// Draws the running totals of intents and renewals over the last two minutes.
import { $ } from './view.js';

const WINDOW_MS = 120_000;
const [WIDTH, TOP, BOTTOM] = [600, 4, 98];

const SERIES = [
  {
    name: 'intents',
    count: '#intent-count',
    pattern: /^opensandbox_server_intents_total\S* (\S+)/gm,
  },
  {
    name: 'renewals',
    count: '#renewal-count',
    pattern: /^opensandbox_server_gate_outcomes_total\{outcome="renewed"\} (\S+)/gm,
  },
];

let samples = [];

/** Takes the text of /metrics. */
export function plot(metrics) {
  const now = Date.now();
  const totals = SERIES.map(({ pattern }) =>
    [...metrics.matchAll(pattern)].reduce((sum, [, value]) => sum + Number(value), 0),
  );
  // Counters that go down are those of a server that has restarted.
  if (totals.some((total, index) => total < samples.at(-1)?.totals[index])) samples = [];
  samples = [...samples.filter(({ at }) => now - at <= WINDOW_MS), { at: now, totals }];

  const [first] = samples;
  const rise = (sample, index) => sample.totals[index] - first.totals[index];
  const scale = Math.max(4, ...SERIES.map((_, index) => rise(samples.at(-1), index)));
  SERIES.forEach(({ name, count }, index) => {
    const points = samples.map((sample) => {
      const x = WIDTH * (1 - (now - sample.at) / WINDOW_MS);
      return `${x} ${BOTTOM - ((BOTTOM - TOP) * rise(sample, index)) / scale}`;
    });
    $(`#plot .${name}`).setAttribute('d', `M${points.join('L')}`);
    $(count).textContent = rise(samples.at(-1), index).toLocaleString();
  });
}
