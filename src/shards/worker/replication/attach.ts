/** Decides what a follower must do before the leader's stream can continue its log. */
import type { ArchivedSegment } from '../../../log/archive-ledger.js';
import type { Epoch } from '../../../log/epoch-list.js';
import { agreedEnd } from '../../../protocol/epochs.js';
import type { OpenPartition } from '../open-partition.js';
import type { LogStart } from '../removals.js';

/** What one copy holds. */
export interface Holdings {
  readonly epochs: readonly Epoch[];
  /** The first that readers see, perhaps in the archive. */
  readonly firstOffset: number;
  /** That of its first segment. */
  readonly oldestOffset: number;
  readonly nextOffset: number;
  /** What lies below it has left the archive, where each node lets its copies expire by itself. */
  readonly archiveFloor: number;
  readonly tombstoneHorizon: number;
  readonly compactedBelow: number;
}

export interface Hello extends Holdings {
  readonly committed: number;
  /** Its stored offsets, for a leader that has lost its own. */
  readonly offsets: readonly Buffer[];
  /** Where it has damage that another copy's records do not fit. */
  readonly damagedOffset: number | undefined;
}

export interface Welcome {
  readonly epochs: readonly Epoch[];
  readonly start: LogStart;
  /** Set if the follower is about to be sent compacted records. */
  readonly tombstoneHorizon: number | undefined;
  /** Those in front of all that the follower has. */
  readonly archived: readonly ArchivedSegment[];
}

export type Verdict =
  /** `isFlawed` says that it should be refilled, once the partition can do without it. */
  | { readonly kind: 'welcome'; readonly isFlawed: boolean }
  | { readonly kind: 'cut' | 'wipe'; readonly offset: number }
  /** It has committed records that the leader lacks, so the leader has lost some. */
  | { readonly kind: 'outranks' };

export function holdingsOf(open: OpenPartition): Holdings {
  const { log } = open.stored;
  return {
    epochs: log.epochs.all,
    firstOffset: open.firstOffset,
    oldestOffset: log.offsetAfter(0),
    nextOffset: log.nextOffset,
    archiveFloor: open.archive?.isOn ? open.archive.floor : 0,
    tombstoneHorizon: open.tombstoneHorizon,
    compactedBelow: open.compactedBelow,
  };
}

/** Whether the follower has messages in front of the leader's that nobody is known to have removed. */
export function hasLostFront(leader: OpenPartition, follower: Holdings): boolean {
  const { floor, offset } = leader.removals.start;
  const keptFrom = Math.max(follower.firstOffset, follower.oldestOffset, floor, offset);
  return keptFrom < Math.min(leader.firstOffset, follower.nextOffset);
}

/** `isRequired` says that nothing is committed without the follower, which may therefore be the next to lead. */
export function judge(leader: Holdings, follower: Omit<Hello, 'offsets'>, isRequired: boolean): Verdict {
  const wipe = { kind: 'wipe', offset: leader.oldestOffset } as const;
  const cut = (offset: number) => (offset < leader.oldestOffset ? wipe : ({ kind: 'cut', offset } as const));
  const holdsRecords = follower.nextOffset > follower.oldestOffset;
  const sharedEnd = holdsRecords ? agreedEnd(follower.epochs, leader.epochs) : Infinity;
  const agreed = Math.min(sharedEnd, follower.nextOffset, leader.nextOffset);
  if (isRequired && agreed < follower.committed) return { kind: 'outranks' };
  // What it must drop has replaced values that are the latest again.
  if (holdsRecords && agreed < Math.min(follower.compactedBelow, follower.nextOffset)) return wipe;
  if (agreed < Math.max(follower.nextOffset, leader.oldestOffset)) return cut(agreed);
  // It could keep a value whose tombstone it will never be sent.
  if (holdsRecords && Math.max(follower.nextOffset, follower.tombstoneHorizon) < leader.tombstoneHorizon)
    return wipe;
  // The leader never takes a follower's word that messages were deleted: that node may just have lost its files.
  const lacksFront =
    follower.firstOffset > Math.max(leader.firstOffset, leader.oldestOffset, follower.archiveFloor);
  const { damagedOffset } = follower;
  if (isRequired) return { kind: 'welcome', isFlawed: lacksFront || damagedOffset !== undefined };
  if (lacksFront) return wipe;
  return damagedOffset === undefined ? { kind: 'welcome', isFlawed: false } : cut(damagedOffset);
}
