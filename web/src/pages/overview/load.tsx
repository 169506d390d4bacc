import { percent } from '../../lib/format.js';
import { Notice } from '../../ui/states.js';
import type { Advice } from './advice.js';
import type { Interval } from './rates.js';

interface Thread {
  readonly name: string;
  readonly busy: number;
}

export const LATELY = 'Over the last ten seconds.';

export const BUSY_COLUMN = {
  title: 'Busy',
  value: ({ busy }: Thread) => busy,
  show: ({ name, busy }: Thread) => (
    <span class="busy">
      <meter value={busy} low={0.6} high={0.8} optimum={0} aria-label={`${name} busy`} />
      <span>{percent(Math.min(1, busy))}</span>
    </span>
  ),
};

export function AdviceNotice({ advice, lately }: { advice: Advice; lately: Interval }) {
  return <Notice tone={advice.tone}>{lately.seconds > 0 ? advice.text : 'Measuring…'}</Notice>;
}
