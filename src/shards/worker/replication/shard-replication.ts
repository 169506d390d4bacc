import { copyShared } from '../../../base/shared-memory.js';
import type { Kernel } from '../../../kernel/kernel.js';
import { PrivateKernel } from '../../../kernel/private-kernel.js';
import type { Inbox } from '../../../ring/mailbox.js';
import { Slabs } from '../../../ring/slabs.js';
import type { PartitionSpec } from '../../partitions.js';
import { FRAME_MEMORY_BYTES, type ReplicationLimits } from '../../replication.js';
import { beginFromShard, FromShard, ToShard, takeRole } from '../../replication-messages.js';
import type { NodeId } from '../../roles.js';
import { shardMemoryLayout } from '../../setup.js';
import type { PartitionParts } from '../owned-partition.js';
import { copyBody, type Frame, FrameKind } from './frames.js';
import { type Outbound, PeerLink } from './peer-link.js';
import { Refills } from './refills.js';
import { Replica, type ReplicaOwner } from './replica.js';
import { LAG_TICKS, Ticks } from './ticks.js';

/** What the copies on one shard share: the links to other nodes, the timer, and the turns at refilling. */
export class ShardReplication {
  readonly parts: PartitionParts;
  readonly limits: ReplicationLimits;
  readonly ticks: Ticks;
  readonly timeoutTicks: number;
  readonly refills: Refills;
  /** Whether every request comes from port 0, whose ring then orders a frame before the answer that frees its body. */
  readonly lendsArena: boolean;
  /** Over the shard's memory. */
  readonly #kernel: Kernel;
  readonly #outbound: Outbound;
  readonly #replicas = new Map<number, Replica>();
  readonly #linksByNumber = new Map<number, PeerLink>();
  readonly #linksByNode = new Map<NodeId, PeerLink>();
  readonly #releasing = new Set<Replica>();
  /** For bodies that came in parts. */
  #spareKernel: PrivateKernel | undefined;
  #sessionCount = 0;
  #hasAskedForRoom = false;

  constructor(parts: PartitionParts, limits: ReplicationLimits, portCount: number) {
    const { kernel } = parts.readMemory;
    this.parts = parts;
    this.limits = limits;
    this.ticks = new Ticks(parts.loop, limits.lagMs);
    this.timeoutTicks = Math.ceil((limits.writeTimeoutMs / limits.lagMs) * LAG_TICKS);
    this.refills = new Refills(limits, parts.loop);
    this.lendsArena = portCount === 1;
    this.#kernel = kernel;
    this.#outbound = {
      memory: kernel.bytes,
      view: kernel.view,
      slabs: new Slabs(shardMemoryLayout(parts.limits, portCount).outboundAt, FRAME_MEMORY_BYTES),
      responder: parts.responder,
      unflushed: new Set(),
    };
  }

  /** Whether another round would find something to do. */
  get hasWork(): boolean {
    return this.#releasing.size > 0;
  }

  add(owner: ReplicaOwner, handle: number, spec: PartitionSpec): Replica {
    const replica = new Replica(this, owner, handle, spec);
    this.#replicas.set(handle, replica);
    return replica;
  }

  remove(handle: number): void {
    this.#replicas.delete(handle);
  }

  linkTo(node: NodeId): PeerLink | undefined {
    return this.#linksByNode.get(node);
  }

  nextSession(): number {
    return ++this.#sessionCount;
  }

  /** `subject` is a `ToShard`. */
  take(subject: number, inbox: Inbox): void {
    if (subject === ToShard.frame) this.#takeFrame(inbox);
    else if (subject === ToShard.sent) this.#outbound.slabs.free(inbox.take(), inbox.take());
    else if (subject === ToShard.room) this.#hasAskedForRoom = false;
    else if (subject === ToShard.role) this.#replicas.get(inbox.take())?.assign(takeRole(inbox));
    else if (subject === ToShard.linkUp) {
      const link = new PeerLink(this.#outbound, inbox.take(), inbox.take(), inbox.take());
      this.#linksByNumber.set(link.number, link);
      this.#linksByNode.set(link.node, link);
      for (const replica of this.#replicas.values()) replica.linkChanged(link.node);
    } else this.#endLink(this.#linksByNumber.get(inbox.take()) as PeerLink);
  }

  release({ kernel, bodyAt, bodyBytes }: Frame): void {
    if (kernel instanceof PrivateKernel) {
      if (kernel.bytes.length <= FRAME_MEMORY_BYTES) this.#spareKernel = kernel;
    } else if (bodyBytes > 0)
      beginFromShard(this.parts.responder.newsForMain(), FromShard.taken, 2).put(bodyAt).put(bodyBytes);
  }

  /** Not at once, as the partition may be in the middle of a write. */
  releaseSoon(replica: Replica): void {
    this.#releasing.add(replica);
  }

  /** Call it before the round's writes. */
  releaseHeldCalls(): void {
    if (this.#releasing.size === 0) return;
    const replicas = [...this.#releasing];
    this.#releasing.clear();
    for (const replica of replicas) replica.releaseHeld();
  }

  endRound(): void {
    const { unflushed, responder } = this.#outbound;
    this.refills.start();
    if (unflushed.size === 0) return;
    for (const link of unflushed) if (link.flush()) unflushed.delete(link);
    if (unflushed.size === 0 || this.#hasAskedForRoom) return;
    this.#hasAskedForRoom = true;
    beginFromShard(responder.newsForMain(), FromShard.askForRoom, 0);
  }

  reportLags(): void {
    for (const replica of this.#replicas.values()) replica.reportLags();
  }

  #endLink(link: PeerLink): void {
    this.#linksByNumber.delete(link.number);
    this.#linksByNode.delete(link.node);
    link.close();
    for (const replica of this.#replicas.values()) replica.linkChanged(link.node);
  }

  #takeFrame(inbox: Inbox): void {
    const link = this.#linksByNumber.get(inbox.take());
    const handle = inbox.take();
    const frame: Frame = {
      link: link as PeerLink,
      kernel: this.#kernel,
      bodyAt: inbox.take() | 0,
      bodyBytes: inbox.take() | 0,
      kind: inbox.take() | 0,
      flags: inbox.take() | 0,
      epoch: inbox.take(),
      session: inbox.take(),
      offset: inbox.take(),
      committed: inbox.take(),
      sentBytes: inbox.take(),
      changeCount: inbox.take(),
    };
    const replica = this.#replicas.get(handle);
    const parts = link !== undefined && link.parts.size > 0 ? link.parts.get(handle) : undefined;
    if (link && replica && !parts && frame.kind !== FrameKind.part) {
      replica.hear(frame);
      return;
    }
    const pieces = [...(parts ?? []), copyBody(frame)];
    this.release(frame);
    link?.parts.delete(handle);
    if (link === undefined || replica === undefined) return;
    if (frame.kind === FrameKind.part) link.parts.set(handle, pieces);
    else replica.hear(this.#join(frame, pieces));
  }

  #join(last: Frame, pieces: readonly Buffer[]): Frame {
    const kernel = this.#spareKernel ?? new PrivateKernel();
    const bodyBytes = pieces.reduce((sum, { length }) => sum + length, 0);
    const bodyAt = kernel.reserve(bodyBytes);
    let at = bodyAt;
    for (const piece of pieces) {
      copyShared(kernel.bytes, at, piece, 0, piece.length);
      at += piece.length;
    }
    this.#spareKernel = undefined;
    return { ...last, kernel, bodyAt, bodyBytes };
  }
}
