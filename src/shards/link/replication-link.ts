import type { Inbox } from '../../ring/mailbox.js';
import type { Scheduler } from '../../ring/scheduler.js';
import { Slabs } from '../../ring/slabs.js';
import type { PartitionSpec, Placement } from '../partitions.js';
import {
  FRAME_MEMORY_BYTES,
  FrameHeader,
  type FrameSocket,
  type FrameStream,
  type Replication,
} from '../replication.js';
import { beginToShard, FromShard, putRole, REPORT_KINDS, ToShard } from '../replication-messages.js';
import type { CopyLag, CopyReport, LogEnd, NodeId, PartitionIds, RoleChange } from '../roles.js';
import { shardMemoryLayout } from '../setup.js';
import { FrameReader, type FrameRouter } from './frame-reader.js';
import type { ShardLink } from './link.js';
import type { PartitionWatcher, ShardPool } from './pool.js';

/** From this size a shard is woken at once, to work while the next frame is read. */
const WAKE_AT_ONCE_BYTES = 64 * 1024;

interface ShardEnd {
  readonly link: ShardLink;
  readonly memory: Buffer;
  readonly inbound: Slabs;
}

interface Copy {
  readonly partition: PartitionIds;
  readonly incarnation: number;
  readonly handle: number;
  readonly shard: ShardEnd;
}

interface Connection {
  readonly node: NodeId;
  readonly socket: FrameSocket;
}

/** Port 0's end of replication: it carries roles, reports and frames. Make it before any partition is opened. */
export class ReplicationLink implements Replication, PartitionWatcher {
  onReports: (reports: CopyReport[]) => void = () => {};
  readonly #scheduler: Scheduler;
  readonly #arena: Buffer;
  readonly #shards: readonly ShardEnd[];
  /** By stream and topic, and then by partition. */
  readonly #topics = new Map<number, Map<number, Map<number, Copy>>>();
  readonly #byHandle = new Map<number, Copy>();
  /** By the link's number. */
  readonly #connections = new Map<number, Connection>();
  readonly #awaitingRoom = new Set<FrameReader<Copy>>();
  #linkCount = 0;
  #reports: CopyReport[] = [];
  #lags: CopyLag[] = [];
  #listingLags: Promise<CopyLag[]> | undefined;

  constructor(pool: ShardPool) {
    const { limits, portCount, arena } = pool.portSetup(0);
    const { inboundAt } = shardMemoryLayout(limits, portCount);
    this.#arena = Buffer.from(arena.buffer);
    this.#scheduler = (pool.port.links[0] as ShardLink).scheduler;
    this.#shards = pool.port.links.map((link) => {
      const shard = { link, memory: link.kernel.bytes, inbound: new Slabs(inboundAt, FRAME_MEMORY_BYTES) };
      link.onReplication = (subject, inbox) => this.#hear(shard, subject, inbox);
      return shard;
    });
    pool.watcher = this;
  }

  opened({ streamId, topicId, partitionId, incarnation }: PartitionSpec, { shard, handle }: Placement): void {
    const partition = { streamId, topicId, partitionId };
    const copy = { partition, incarnation, handle, shard: this.#shards[shard] as ShardEnd };
    const topics = this.#topics.get(streamId) ?? new Map<number, Map<number, Copy>>();
    this.#topics.set(
      streamId,
      topics.set(topicId, (topics.get(topicId) ?? new Map()).set(partitionId, copy)),
    );
    this.#byHandle.set(handle, copy);
  }

  destroyed({ streamId, topicId, partitionId }: PartitionSpec, { handle }: Placement): void {
    this.#byHandle.delete(handle);
    const topics = this.#topics.get(streamId);
    const copies = topics?.get(topicId);
    if (copies?.get(partitionId)?.handle === handle) copies.delete(partitionId);
    if (copies?.size === 0) topics?.delete(topicId);
    if (topics?.size === 0) this.#topics.delete(streamId);
  }

  assign(changes: readonly RoleChange[]): void {
    for (const { partition, role } of changes) {
      const copy = this.#find(partition.streamId, partition.topicId, partition.partitionId);
      if (copy === undefined || copy.shard.link.hasEnded) continue;
      putRole(copy.shard.link.out, copy.handle, role);
      copy.shard.link.sent();
    }
  }

  logEnds(partitions: readonly PartitionIds[]): Promise<(LogEnd | undefined)[]> {
    const ask = ({ shard, handle }: Copy) =>
      shard.link
        .control<LogEnd>({ action: 'partition', handle, control: { action: 'logEnd' } })
        .catch(() => undefined);
    return Promise.all(
      partitions.map(({ streamId, topicId, partitionId }) => {
        const copy = this.#find(streamId, topicId, partitionId);
        return copy && ask(copy);
      }),
    );
  }

  lags(): Promise<CopyLag[]> {
    this.#listingLags ??= Promise.allSettled(
      this.#shards.map(({ link }) => link.control({ action: 'listLags' })),
    ).then(() => {
      this.#listingLags = undefined;
      return this.#lags.splice(0);
    });
    return this.#listingLags;
  }

  connect(node: NodeId, incarnation: number, socket: FrameSocket): FrameStream {
    for (const [earlier, connection] of this.#connections) if (connection.node === node) this.#end(earlier);
    const link = ++this.#linkCount;
    const router: FrameRouter<Copy> = {
      addresseeOf: (header) => (this.#connections.has(link) ? this.#addresseeOf(header) : undefined),
      deliver: (copy, header, bodyAt) => deliver(link, copy, header, bodyAt),
      awaitRoom: (reader) => this.#awaitingRoom.add(reader),
    };
    const reader = new FrameReader(router, socket);
    this.#connections.set(link, { node, socket });
    this.#tellAll(ToShard.linkUp, link, node, incarnation);
    return {
      receive: (bytes) => reader.receive(bytes),
      target: () => reader.target(),
      filled: (bytes) => reader.filled(bytes),
      close: () => {
        reader.close();
        this.#end(link);
        this.#offerRoom();
      },
    };
  }

  #end(link: number): void {
    if (this.#connections.delete(link)) this.#tellAll(ToShard.linkDown, link);
  }

  #tellAll(subject: number, ...numbers: number[]): void {
    for (const { link } of this.#shards) {
      if (link.hasEnded) continue;
      beginToShard(link.out, subject, numbers.length);
      for (const number of numbers) link.out.put(number);
      link.sent();
    }
  }

  #find(streamId: number, topicId: number, partitionId: number): Copy | undefined {
    return this.#topics.get(streamId)?.get(topicId)?.get(partitionId);
  }

  #addresseeOf(header: DataView): Copy | undefined {
    const copy = this.#find(
      header.getUint32(FrameHeader.streamIdAt, true),
      header.getUint32(FrameHeader.topicIdAt, true),
      header.getUint32(FrameHeader.partitionIdAt, true),
    );
    const isMeant = copy?.incarnation === header.getFloat64(FrameHeader.incarnationAt, true);
    return isMeant && !copy.shard.link.hasEnded ? copy : undefined;
  }

  #hear(shard: ShardEnd, subject: number, inbox: Inbox): void {
    if (subject === FromShard.frames) this.#send(shard, inbox);
    else if (subject === FromShard.taken) {
      shard.inbound.free(inbox.take(), inbox.take());
      this.#offerRoom();
    } else if (subject === FromShard.askForRoom) {
      beginToShard(shard.link.out, ToShard.room, 0);
      shard.link.sent();
    } else {
      const partition = this.#byHandle.get(inbox.take())?.partition;
      if (partition === undefined) return;
      if (subject === FromShard.report) this.#report(partition, inbox);
      else
        this.#lags.push({
          partition,
          node: inbox.take(),
          offsetCount: inbox.take(),
          isAttached: inbox.take() === 1,
        });
    }
  }

  /** A body in the arena is safe to read: the answer that frees it comes later on this ring. */
  #send({ link, memory }: ShardEnd, inbox: Inbox): void {
    const connection = this.#connections.get(inbox.take());
    const [at, bytes, lentAt, lentBytes] = [inbox.take(), inbox.take(), inbox.take(), inbox.take()];
    const pieces = [memory.subarray(at, at + bytes)];
    if (lentBytes > 0) pieces.push(this.#arena.subarray(lentAt, lentAt + lentBytes));
    connection?.socket.write(pieces);
    beginToShard(link.out, ToShard.sent, 2).put(at).put(bytes);
    link.out.publish();
    if (link.out.isCongested) link.sent();
  }

  #offerRoom(): void {
    if (this.#awaitingRoom.size === 0) return;
    const readers = [...this.#awaitingRoom];
    this.#awaitingRoom.clear();
    for (const reader of readers) reader.carryOn();
  }

  #report(partition: PartitionIds, inbox: Inbox): void {
    const kind = REPORT_KINDS[inbox.take()];
    const report = { partition, kind, epoch: inbox.take(), node: inbox.take(), incarnation: inbox.take() };
    if (this.#reports.push(report as CopyReport) > 1) return;
    this.#scheduler.setImmediate(() => this.onReports(this.#reports.splice(0)));
  }
}

function deliver(linkNumber: number, { shard, handle }: Copy, header: DataView, bodyAt: number): void {
  const { link } = shard;
  const bodyBytes = header.getUint32(FrameHeader.bodyBytesAt, true);
  beginToShard(link.out, ToShard.frame, 12)
    .put(linkNumber)
    .put(handle)
    .put(bodyAt)
    .put(bodyBytes)
    .put(header.getUint16(FrameHeader.kindAt, true))
    .put(header.getUint16(FrameHeader.flagsAt, true))
    .put(header.getUint32(FrameHeader.epochAt, true))
    .put(header.getFloat64(FrameHeader.sessionAt, true))
    .put(header.getFloat64(FrameHeader.offsetAt, true))
    .put(header.getFloat64(FrameHeader.committedAt, true))
    .put(header.getFloat64(FrameHeader.sentBytesAt, true))
    .put(header.getFloat64(FrameHeader.changeCountAt, true));
  link.sent();
  if (bodyBytes >= WAKE_AT_ONCE_BYTES) link.wake();
}
