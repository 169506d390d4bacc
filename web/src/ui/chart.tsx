import { useLayoutEffect, useRef, useState } from 'preact/hooks';
import uPlot from 'uplot';
import { time } from '../lib/format.js';
import { useStore } from '../lib/store.js';
import { theme } from '../lib/theme.js';

const HEIGHT_PX = 150;
const MIN_SPAN_SECONDS = 60;
const POWERS_OF_TWO = Array.from({ length: 50 }, (_, power) => 2 ** power);

export interface ChartProps {
  readonly title: string;
  /** Seconds since the Unix epoch. */
  readonly times: number[];
  readonly series: readonly (readonly [label: string, values: (number | null)[]])[];
  readonly format: (value: number) => string;
  /** The top of the axis while the values are lower. */
  readonly leastTop: number;
  readonly isBytes?: boolean;
}

function optionsFor(host: HTMLElement, props: ChartProps, onPoint: (index?: number) => void): uPlot.Options {
  const style = getComputedStyle(host);
  const colour = (name: string) => style.getPropertyValue(`--${name}`).trim();
  const axis = { stroke: colour('muted'), font: `11px ${style.fontFamily}`, ticks: { show: false } };
  const grid = { stroke: colour('line'), width: 1 };
  return {
    width: host.clientWidth,
    height: HEIGHT_PX,
    padding: [8, 24, 0, 0],
    legend: { show: false },
    cursor: { y: false, drag: { x: false } },
    hooks: { setCursor: [({ cursor }) => onPoint(cursor.idx ?? undefined)] },
    scales: {
      x: {
        range: ({ data: [times] }) => {
          const last = times[times.length - 1] ?? Date.now() / 1000;
          return [Math.min(times[0] ?? last, last - MIN_SPAN_SECONDS), last];
        },
      },
      y: { range: (_plot, _min, max) => [0, Math.max(props.leastTop, (max ?? 0) * 1.15)] },
    },
    axes: [
      {
        ...axis,
        size: 26,
        space: 80,
        grid: { show: false },
        values: (_plot, ticks) => ticks.map((seconds) => time(seconds * 1e6).slice(11)),
      },
      {
        ...axis,
        size: 62,
        space: 26,
        grid,
        ...(props.isBytes && { incrs: POWERS_OF_TWO }),
        values: (_plot, ticks) => ticks.map((value) => (value === 0 ? '0' : props.format(value))),
      },
    ],
    series: [
      {},
      ...props.series.map((_, index) => ({
        stroke: colour(`series-${index}`),
        fill: `${colour(`series-${index}`)}14`,
        // Where they agree, the first shows around the second.
        width: index === 0 ? 3 : 1.5,
        // A value between two gaps has no line.
        points: {
          show: false,
          size: 5,
          filter: ({ data }: uPlot, series: number) =>
            Array.from(data[series] ?? []).flatMap((value, at, all) =>
              value !== null && all[at - 1] == null && all[at + 1] == null ? [at] : [],
            ),
        },
      })),
    ],
  };
}

export function Chart(props: ChartProps) {
  const { title, times, series, format } = props;
  const host = useRef<HTMLDivElement>(null);
  const plot = useRef<uPlot | undefined>(undefined);
  const [pointedAt, setPointedAt] = useState<number>();
  const themeName = useStore(theme);
  const data: uPlot.AlignedData = [times, ...series.map(([, values]) => values)];

  useLayoutEffect(() => {
    const element = host.current as HTMLElement;
    const made = new uPlot(optionsFor(element, props, setPointedAt), data, element);
    const observer = new ResizeObserver(() =>
      made.setSize({ width: element.clientWidth, height: HEIGHT_PX }),
    );
    observer.observe(element);
    plot.current = made;
    return () => {
      observer.disconnect();
      made.destroy();
    };
  }, [themeName]);
  useLayoutEffect(() => plot.current?.setData(data), [times]);

  return (
    <figure class="card chart" aria-label={title}>
      <figcaption>
        <h2>{title}</h2>
        {series.map(([label, values], index) => {
          const value = values.at(pointedAt ?? -1) ?? null;
          return (
            <span key={label} class={`legend series-${index}`}>
              {label} <b>{value === null ? '–' : format(value)}</b>
            </span>
          );
        })}
      </figcaption>
      <div ref={host} aria-hidden="true" />
    </figure>
  );
}
