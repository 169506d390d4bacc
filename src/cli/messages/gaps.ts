import { describeSkip } from '../../client/consumer/jumps.js';
import type { PolledMessage } from '../../client/index.js';
import { warn } from '../failure.js';

/**
 * Says so if a read that was to go on at `fromOffset` began later. Zero asks for whatever is oldest.
 * History goes back only when a broker starts, which ends the connection and the command with it.
 */
export function reportGap(fromOffset: number, first: PolledMessage | undefined): void {
  if (first === undefined || fromOffset === 0 || first.offset <= fromOffset) return;
  warn(describeSkip({ partitionId: first.partitionId, fromOffset, toOffset: first.offset }));
}
