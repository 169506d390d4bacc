import { join } from 'node:path';
import { BroadcastChannel } from 'node:worker_threads';
import pLimit from 'p-limit';
import type { ArchivedSegment, SegmentExtent } from '../../log/archive-ledger.js';
import type { RemovalRule } from '../../log/compaction/thinner.js';
import { ARCHIVING_DIRECTORY } from '../../log/data-directory.js';
import type { Disk } from '../../log/disk.js';
import { Reserve } from '../../log/reserve.js';
import { BrokerError } from '../../protocol/errors.js';
import type { ShardSystem } from '../setup.js';

const RESERVE_BYTES = 256 * 1024;
const CONCURRENT_FETCHES = 4;

/** Asks for whole records, from the first that reaches both `offset` and `timestamp`. */
export interface FetchRequest {
  readonly kind: 'fetch';
  readonly partition: string;
  readonly segments: readonly ArchivedSegment[];
  readonly offset: number;
  readonly timestamp: number;
  readonly count: number;
  readonly maxBytes: number;
  /** By `ArchiveLink.nowMs`. The time that it waits for its turn counts against its timeout. */
  readonly askedAtMs: number;
}

export interface Fetched {
  /** Where the poll starts: later than was asked if a time, a gap or a repair rules messages out. */
  readonly offset: number;
  /** Without a gap. Empty if all that was looked at is ruled out. */
  readonly records: Uint8Array;
}

/** Asks for a segment's copy to be read back. The answer is undefined unless it is whole. */
export interface ConfirmRequest {
  readonly kind: 'confirm';
  readonly partition: string;
  readonly segment: SegmentExtent;
}

/** Asks how many of a segment's offsets below `offset` have no message. */
export interface GapsRequest extends Pick<FetchRequest, 'partition' | 'offset' | 'askedAtMs'> {
  readonly kind: 'gaps';
  readonly segment: ArchivedSegment;
}

/** One pass of compaction: the messages below `toOffset` supersede earlier ones of their keys. */
export interface CompactionPass extends RemovalRule {
  readonly toOffset: number;
  readonly memoryBytes: number;
}

/** Asks for compacted copies of the segments that only the archive holds. The answer is those that changed. */
export interface CompactRequest extends CompactionPass {
  readonly kind: 'compact';
  readonly partition: string;
  readonly segments: readonly ArchivedSegment[];
}

export interface ArchiveQuestion {
  readonly call: number;
  readonly request: FetchRequest | ConfirmRequest | CompactRequest | GapsRequest;
}

export interface ArchiveAnswer {
  readonly call: number;
  readonly value?: unknown;
  readonly failure?: string;
}

type Channel = Pick<BroadcastChannel, 'onmessage' | 'postMessage' | 'close'>;

interface LinkSystem extends ShardSystem {
  /** By default, a `BroadcastChannel`. */
  openChannel?(name: string): Channel;
}

/** A shard's line to the archive's thread. Whoever waits on it must be tracked, or the shard sleeps through. */
export class ArchiveLink {
  /** False if archiving was once on and is now off. Purges must then still be recorded. */
  readonly isOn: boolean;
  readonly reserve: Reserve;
  readonly maxFetchBytes: number;
  /** A turn lasts until its bytes have been used, which bounds the memory that they take. */
  readonly fetchTurns = pLimit(CONCURRENT_FETCHES);
  readonly #calls = new Map<number, (answer: ArchiveAnswer) => void>();
  readonly #system: LinkSystem;
  #channel: Channel | undefined;
  #callCount = 0;

  constructor(system: LinkSystem, disk: Disk, dataPath: string, maxFetchBytes: number, isOn: boolean) {
    this.#system = system;
    this.isOn = isOn;
    this.maxFetchBytes = maxFetchBytes;
    this.reserve = new Reserve(disk, join(dataPath, ARCHIVING_DIRECTORY, 'reserve'), RESERVE_BYTES);
  }

  /** A time that other threads can compare with theirs, and that follows no jump of the clock. */
  nowMs(): number {
    const { scheduler } = this.#system;
    return scheduler.originMs + scheduler.nowMs();
  }

  /** Without a name, the archive's thread has ended. */
  connect(name: string | undefined): void {
    this.#channel?.close();
    this.#channel =
      name === undefined ? undefined : (this.#system.openChannel?.(name) ?? new BroadcastChannel(name));
    for (const [call, settle] of this.#calls) settle({ call, failure: 'The archive has stopped.' });
    if (this.#channel === undefined) return;
    this.#channel.onmessage = (event) => {
      const answer = event.data as ArchiveAnswer;
      this.#calls.get(answer.call)?.(answer);
    };
    this.reserve.fill();
  }

  fetch(request: FetchRequest): Promise<Fetched> {
    return this.#ask(request);
  }

  gapsBefore(request: GapsRequest): Promise<number> {
    return this.fetchTurns(() => this.#ask<number>(request));
  }

  compact(request: CompactRequest): Promise<ArchivedSegment[]> {
    return this.#ask(request);
  }

  /** The archive's thread logs why not. */
  confirm(partition: string, segment: SegmentExtent): Promise<ArchivedSegment | undefined> {
    return this.#ask<ArchivedSegment | undefined>({ kind: 'confirm', partition, segment }).catch(
      () => undefined,
    );
  }

  #ask<Value>(request: ArchiveQuestion['request']): Promise<Value> {
    const call = ++this.#callCount;
    return new Promise((resolve, reject) => {
      const settle = ({ value, failure }: ArchiveAnswer) => {
        this.#calls.delete(call);
        if (failure === undefined) resolve(value as Value);
        else reject(new BrokerError('cannotReadMessage', failure));
      };
      this.#calls.set(call, settle);
      if (this.#channel) this.#channel.postMessage({ call, request } satisfies ArchiveQuestion);
      else settle({ call, failure: 'The archive is not running.' });
    });
  }
}
