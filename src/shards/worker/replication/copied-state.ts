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
  /** Nobody waits for it, so the stream need not wait for the files to go. */
  readonly isRoutine?: boolean;
  readonly compacts?: boolean;
}

export function shapeOf(open: OpenPartition): { activeOffset: number; readonly start: LogStart } {
  return { activeOffset: open.stored.log.activeOffset, start: open.removals.start };
}

export function wholeStateOf(open: OpenPartition, withRepeats: boolean): CopiedState {
  const repeats = withRepeats ? open.appender.repeatFiles() : undefined;
  return { ...shapeOf(open), offsets: open.stored.offsets.snapshot(), fence: open.fence.entries(), repeats };
}

/** It returns what is left to do on the disk, if anything. */
export function applyState(open: OpenPartition, state: CopiedState): Promise<void> | undefined {
  const { activeOffset, start, offsets, fence = [], repeats = [] } = state;
  const { stored } = open;
  for (const [consumerKey, generation] of fence) open.fence.raise({ consumerKey, generation });
  if (offsets) stored.offsets.replaceAll(offsets);
  if (activeOffset === stored.log.nextOffset) stored.log.rollAt(activeOffset);
  if (stored.log.isDirty || stored.offsets.isDirty) open.dirtied();
  const changed = repeats.filter(([name, content]) => !stored.readSideFile(name)?.equals(content));
  const removal = start && open.removals.moveStart(start);
  if (changed.length === 0) return removal;
  return Promise.resolve(removal).then(() => open.appender.replaceRepeats(changed));
}
