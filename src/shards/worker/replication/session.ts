import type { PartitionSpec } from '../../partitions.js';
import type { Frame, FrameHead } from './frames.js';
import type { PeerLink } from './peer-link.js';

/** One unbroken stream between a leader and a follower. */
export class Session {
  readonly link: PeerLink;
  readonly spec: PartitionSpec;
  readonly #epoch: number;
  readonly #id: number;

  constructor(link: PeerLink, spec: PartitionSpec, epoch: number, id: number) {
    this.link = link;
    this.spec = spec;
    this.#epoch = epoch;
    this.#id = id;
  }

  owns(frame: Frame): boolean {
    return frame.link === this.link && frame.epoch === this.#epoch && frame.session === this.#id;
  }

  head(kind: number, offset: number, sentBytes = 0, changeCount = 0, committed = 0, flags = 0): FrameHead {
    return { kind, flags, epoch: this.#epoch, session: this.#id, offset, committed, sentBytes, changeCount };
  }

  send(kind: number, offset = 0, body?: Uint8Array): void {
    this.link.send(this.spec, this.head(kind, offset), body);
  }
}
