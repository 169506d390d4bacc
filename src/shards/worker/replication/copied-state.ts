/** What a leader tells its followers besides records. */
import type { RepeatFile } from '../appender.js';
import type { OpenPartition } from '../open-partition.js';
import type { LogStart } from '../removals.js';

/** Each part replaces the follower's. A fence is only raised. */
export interface CopiedState {
  readonly activeOffset?: number;
  readonly start?: LogStart;
  readonly offsets?: readonly Buffer[];
  readonly fence?: readonly (readonly [consumerKey: number, generation: number])[];
  /** The side files of producers and ids, where the records do not say all. */
  readonly repeats?: readonly RepeatFile[] | undefined;
  /** The leader's, as the records that it sent may have been compacted. */
  readonly compactedBelow?: number;
  /** Nobody waits for it, so the stream need not wait for the files to go. */
  readonly isRoutine?: boolean;
  readonly compacts?: boolean;
}

export function shapeOf(open: OpenPartition): { activeOffset: number; readonly start: LogStart } {
  return { activeOffset: open.stored.log.activeOffset, start: open.removals.start };
}

export function wholeStateOf(open: OpenPartition, withRepeats: boolean): CopiedState {
  const repeats = withRepeats ? open.appender.repeatFiles() : undefined;
  const { stored, fence, compactedBelow } = open;
  return {
    ...shapeOf(open),
    offsets: stored.offsets.snapshot(),
    fence: fence.entries(),
    repeats,
    compactedBelow,
  };
}

/** It returns what is left to do on the disk, if anything. */
export function applyState(open: OpenPartition, state: CopiedState): Promise<void> | undefined {
  const { activeOffset, start, offsets, fence = [], repeats = [], compactedBelow = 0 } = state;
  const { stored } = open;
  for (const [consumerKey, generation] of fence) open.fence.raise({ consumerKey, generation });
  if (offsets) stored.offsets.replaceAll(offsets);
  if (activeOffset === stored.log.nextOffset) stored.log.rollAt(activeOffset);
  if (stored.log.isDirty || stored.offsets.isDirty) open.dirtied();
  const changed = repeats.filter(([name, content]) => !stored.readSideFile(name)?.equals(content));
  const removal = start && open.removals.moveStart(start);
  const inherit = () => open.inheritCompactedBelow(compactedBelow);
  if (changed.length === 0) return removal ? removal.then(inherit) : inherit();
  return Promise.resolve(removal)
    .then(inherit)
    .then(() => open.appender.replaceRepeats(changed));
}
