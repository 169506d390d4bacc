import { copyShared } from '../../../base/shared-memory.js';
import { type Slabs, slabBytes } from '../../../ring/slabs.js';
import type { PartitionSpec } from '../../partitions.js';
import { FrameHeader, MAX_FRAME_BODY_BYTES } from '../../replication.js';
import { beginFromShard, FromShard } from '../../replication-messages.js';
import type { NodeId } from '../../roles.js';
import type { Responder } from '../responder.js';
import { type FrameHead, FrameKind } from './frames.js';

/** Frames are gathered in a slab of at least this size, and the port writes them with one call. */
const SLAB_BYTES = 128 * 1024;
const NO_BODY = new Uint8Array();

/** What the links of one shard share. */
export interface Outbound {
  readonly memory: Buffer;
  readonly view: DataView;
  readonly slabs: Slabs;
  readonly responder: Pick<Responder, 'newsForMain'>;
  /** Those that have frames to hand over. */
  readonly unflushed: Set<PeerLink>;
}

/** A shard's end of the connection to another node. It never refuses a frame: the windows bound what it is given. */
export class PeerLink {
  readonly number: number;
  readonly node: NodeId;
  readonly incarnation: number;
  /** Sent and not acknowledged: as it was written, and read back for copies that are behind. */
  liveBytes = 0;
  refillBytes = 0;
  /** To be called once `liveBytes` has fallen. */
  readonly awaitingRoom = new Set<() => void>();
  /** By handle, the parts of a body that have come. */
  readonly parts = new Map<number, Buffer[]>();
  readonly #outbound: Outbound;
  #slabAt = 0;
  #slabBytes = 0;
  #usedBytes = 0;
  /** Frames for which there was no slab. */
  readonly #backlog: Buffer[] = [];

  constructor(outbound: Outbound, number: number, node: NodeId, incarnation: number) {
    this.#outbound = outbound;
    this.number = number;
    this.node = node;
    this.incarnation = incarnation;
  }

  send(spec: PartitionSpec, head: FrameHead, body: Uint8Array = NO_BODY): void {
    this.sendRange(spec, head, body, 0, body.length, false);
  }

  /** `isLent` says that the range is in the arena, and stays until port 0 has heard a later reply. */
  sendRange(
    spec: PartitionSpec,
    head: FrameHead,
    source: Uint8Array,
    at: number,
    bytes: number,
    isLent: boolean,
  ): void {
    let done = 0;
    do {
      const count = Math.min(bytes - done, MAX_FRAME_BODY_BYTES);
      const partHead = done + count < bytes ? { ...head, kind: FrameKind.part } : head;
      if (isLent && this.#makeRoom(FrameHeader.sizeBytes)) {
        writeHeader(this.#outbound.view, this.#take(FrameHeader.sizeBytes), spec, partHead, count);
        this.#handOver(at + done, count);
      } else this.sendRanges(spec, partHead, source, [at + done, count], count);
      done += count;
    } while (done < bytes);
  }

  /** `ranges` has the position and size of each piece of a body that fits one frame. */
  sendRanges(
    spec: PartitionSpec,
    head: FrameHead,
    source: Uint8Array,
    ranges: readonly number[],
    bodyBytes: number,
  ): void {
    const frameBytes = FrameHeader.sizeBytes + bodyBytes;
    let { memory: target, view } = this.#outbound;
    let at = 0;
    if (this.#makeRoom(frameBytes)) at = this.#take(frameBytes);
    else {
      target = Buffer.allocUnsafeSlow(frameBytes);
      view = new DataView(target.buffer);
      this.#backlog.push(target);
    }
    writeHeader(view, at, spec, head, bodyBytes);
    at += FrameHeader.sizeBytes;
    for (let index = 0; index < ranges.length && bodyBytes > 0; index += 2) {
      const bytes = ranges[index + 1] as number;
      copyShared(target, at, source, ranges[index] as number, bytes);
      at += bytes;
    }
    this.#outbound.unflushed.add(this);
  }

  /** False if some frames still wait for memory. */
  flush(): boolean {
    const backlog = this.#backlog;
    for (let frame = backlog[0]; frame && this.#claim(frame.length); frame = backlog[0]) {
      copyShared(this.#outbound.memory, this.#take(frame.length), frame, 0, frame.length);
      backlog.shift();
    }
    this.#handOver(0, 0);
    return backlog.length === 0;
  }

  close(): void {
    this.#backlog.length = 0;
    this.flush();
  }

  #makeRoom(bytes: number): boolean {
    return this.#backlog.length === 0 && this.#claim(bytes);
  }

  #claim(bytes: number): boolean {
    if (this.#usedBytes + bytes <= this.#slabBytes) return true;
    this.#handOver(0, 0);
    const wantedBytes = slabBytes(Math.max(bytes, SLAB_BYTES));
    this.#slabAt = this.#outbound.slabs.allocate(wantedBytes);
    if (this.#slabAt >= 0) this.#slabBytes = wantedBytes;
    return this.#slabAt >= 0;
  }

  #take(bytes: number): number {
    this.#usedBytes += bytes;
    return this.#slabAt + this.#usedBytes - bytes;
  }

  #handOver(lentAt: number, lentBytes: number): void {
    if (this.#usedBytes === 0) return;
    const { slabs, responder } = this.#outbound;
    const keptBytes = slabBytes(this.#usedBytes);
    if (keptBytes < this.#slabBytes) slabs.free(this.#slabAt + keptBytes, this.#slabBytes - keptBytes);
    const out = beginFromShard(responder.newsForMain(), FromShard.frames, 5).put(this.number);
    out.put(this.#slabAt).put(this.#usedBytes).put(lentAt).put(lentBytes);
    this.#usedBytes = 0;
    this.#slabBytes = 0;
  }
}

function writeHeader(
  view: DataView,
  at: number,
  spec: PartitionSpec,
  head: FrameHead,
  bodyBytes: number,
): void {
  view.setUint32(at + FrameHeader.bodyBytesAt, bodyBytes, true);
  view.setUint16(at + FrameHeader.kindAt, head.kind, true);
  view.setUint16(at + FrameHeader.flagsAt, head.flags, true);
  view.setUint32(at + FrameHeader.streamIdAt, spec.streamId, true);
  view.setUint32(at + FrameHeader.topicIdAt, spec.topicId, true);
  view.setUint32(at + FrameHeader.partitionIdAt, spec.partitionId, true);
  view.setUint32(at + FrameHeader.epochAt, head.epoch, true);
  view.setFloat64(at + FrameHeader.incarnationAt, spec.incarnation, true);
  view.setFloat64(at + FrameHeader.sessionAt, head.session, true);
  view.setFloat64(at + FrameHeader.offsetAt, head.offset, true);
  view.setFloat64(at + FrameHeader.committedAt, head.committed, true);
  view.setFloat64(at + FrameHeader.sentBytesAt, head.sentBytes, true);
  view.setFloat64(at + FrameHeader.changeCountAt, head.changeCount, true);
}
