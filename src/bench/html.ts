/** One page with inline SVG charts: no script, and nothing loaded from elsewhere. */
import type { RoleReport } from './report.js';
import { describeRun, figure, type Run, summaryRows } from './summary.js';

type Point = readonly [x: number, y: number];

interface Series {
  readonly name: string;
  readonly points: readonly Point[];
}

interface Tick {
  readonly value: number;
  readonly label: string;
}

const COLOURS = ['#2b7bd6', '#e0701a', '#1a9e6e', '#c8489a', '#8a6fd6', '#9a8a1a'];
const Plot = { left: 64, right: 740, top: 12, bottom: 250, width: 770, height: 280 } as const;
const STYLE = `
:root { color-scheme: light dark; font: 15px/1.5 system-ui, sans-serif }
body { max-width: 66rem; margin: 2rem auto; padding: 0 1rem }
.wide { overflow-x: auto }
table { border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums }
th, td { padding: .3rem .6rem; text-align: right; border-bottom: 1px solid #8885; white-space: nowrap }
th { white-space: normal; vertical-align: bottom }
tr > :first-child { text-align: left; white-space: normal }
h2 { font-size: 1.1rem; margin: 2rem 0 .3rem }
li { overflow-wrap: anywhere }
svg { min-width: 600px }
svg text { fill: currentColor; font-size: 11px }
svg line { stroke: #8884 }
polyline { fill: none; stroke-width: 2; stroke-linejoin: round }
polyline:nth-of-type(even) { stroke-dasharray: 6 6 }`;

const escaped = (text: string) => text.replace(/[&<>"']/g, (character) => `&#${character.charCodeAt(0)};`);
const colourOf = (index: number) => COLOURS[index % COLOURS.length];

/** Round steps from zero to just past the largest value. */
function roundTicks(values: readonly number[]): Tick[] {
  const max = values.reduce((largest, value) => Math.max(largest, value), 1e-9);
  const power = 10 ** Math.floor(Math.log10(max / 5));
  const step = power * ([1, 2, 5].find((factor) => factor * power * 6 >= max) ?? 10);
  return Array.from({ length: Math.ceil(max / step) + 1 }, (_, index) => ({
    value: index * step,
    label: figure(index * step),
  }));
}

function chart(title: string, series: readonly Series[], givenXTicks?: readonly Tick[]): string {
  const points = series.flatMap((line) => line.points);
  const xTicks = givenXTicks ?? roundTicks(points.map(([x]) => x));
  const yTicks = roundTicks(points.map(([, y]) => y));
  const scale = (ticks: readonly Tick[], from: number, to: number) => (value: number) =>
    (from + ((to - from) * value) / (ticks.at(-1)?.value ?? 1)).toFixed(1);
  const x = scale(xTicks, Plot.left, Plot.right);
  const y = scale(yTicks, Plot.bottom, Plot.top);
  const parts = [
    ...yTicks.map(
      ({ value, label }) =>
        `<line x1="${Plot.left}" x2="${Plot.right}" y1="${y(value)}" y2="${y(value)}"/>` +
        `<text x="${Plot.left - 8}" y="${y(value)}" dy="4" text-anchor="end">${label}</text>`,
    ),
    ...xTicks.map(
      ({ value, label }) =>
        `<text x="${x(value)}" y="${Plot.bottom + 20}" text-anchor="middle">${label}</text>`,
    ),
    ...series.map(
      (line, index) =>
        `<polyline stroke="${colourOf(index)}" points="${line.points.map((point) => `${x(point[0])},${y(point[1])}`).join(' ')}"/>`,
    ),
  ];
  const legend = series.map(
    ({ name }, index) => `<span style="color:${colourOf(index)}">━</span> ${escaped(name)}`,
  );
  return `<h2>${title}</h2><div>${legend.join(' &emsp; ')}</div>
<div class="wide"><svg role="img" aria-label="${title}" viewBox="0 0 ${Plot.width} ${Plot.height}">${parts.join('')}</svg></div>`;
}

/** Each further nine takes as much room as the one before. */
const nines = (percentile: number) => -Math.log10(1 - percentile / 100);
const PERCENTILE_TICKS = [0, 50, 90, 99, 99.9, 99.99].map((value) => ({
  value: nines(value),
  label: `p${value}`,
}));

export function renderHtml(title: string, runs: readonly Run[]): string {
  const seriesOf = (pointsOf: (role: RoleReport) => readonly Point[]) =>
    runs.flatMap(({ label, report }) =>
      report.roles.map((role) => ({
        name: runs.length > 1 ? `${label}: ${role.role}` : role.role,
        points: pointsOf(role),
      })),
    );
  const rows = summaryRows(runs).map((cells, row) => {
    const tag = row === 0 ? 'th' : 'td';
    return `<tr>${cells.map((cell) => `<${tag}>${escaped(cell)}</${tag}>`).join('')}</tr>`;
  });
  const notes = runs.map(
    ({ label, report }) =>
      `<li><b>${escaped(label)}</b> ${escaped(`— ${describeRun(report)}. ${report.machine}, ${report.startedAt}.`)}</li>`,
  );
  // From zero, so that a run with one sample still draws a line.
  const throughput = seriesOf(({ timeline }) => [[0, timeline[0]?.[1] ?? 0], ...timeline]);
  const latency = seriesOf((role) => role.percentiles.map(([percentile, ms]) => [nines(percentile), ms]));
  return `<!doctype html>
<html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<title>${escaped(title)}</title><style>${STYLE}</style>
<h1>${escaped(title)}</h1>
<div class="wide"><table>${rows.join('\n')}</table></div>
<ul>${notes.join('\n')}</ul>
${chart('Throughput in MB/s, by seconds from the start', throughput)}
${chart('Latency of a batch in ms, by percentile', latency, PERCENTILE_TICKS)}
</html>
`;
}
