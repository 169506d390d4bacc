/**
 * What the copies of a partition say to each other. A follower opens each session with `hello`, and takes frames only
 * of that session and of its role's epoch. Either side passes over what comes before its own role does, and speaks
 * first when it gets one, so it does not matter which hears first.
 */
import { Packr } from 'msgpackr';
import type { Kernel } from '../../../kernel/kernel.js';
import type { PeerLink } from './peer-link.js';

export const FrameKind = {
  /** From the leader, which has no session with this follower. */
  invite: 1,
  /** From a follower, with a `Hello`. */
  hello: 2,
  /** The follower is to drop its records from `offset` on, and say hello again. */
  cut: 3,
  /** The follower is to drop all that it has, start at `offset`, and say hello again. */
  wipe: 4,
  /** With a `Welcome`. */
  welcome: 5,
  /** Records as stored, from the leader's segment that starts at `offset`. */
  records: 6,
  /** An entry of the offsets' journal. */
  offsetEntry: 7,
  /** With a `CopiedState`. */
  state: 8,
  /** It tells only the committed offset. */
  progress: 9,
  /** The follower's log ends at `offset`, and it has dealt with the frame whose other numbers these are. */
  ack: 10,
  /** The follower ends its session. */
  quit: 11,
  /** From either side, for the records from `offset` on. */
  askToMend: 12,
  /** Those records, or none. */
  mend: 13,
  /** The start of the next frame's body. */
  part: 14,
} as const;

/** What a follower syncs before it acknowledges the frame. */
export const FrameFlag = { syncsMessages: 1, syncsOffsets: 2 } as const;

export interface FrameHead {
  readonly kind: number;
  readonly flags: number;
  readonly epoch: number;
  readonly session: number;
  readonly offset: number;
  readonly committed: number;
  /** In this session, up to and with this frame. */
  readonly sentBytes: number;
  /** With this frame the follower has so many of the leader's changes other than records. Zero says nothing. */
  readonly changeCount: number;
}

/** Its body lasts until it is released. */
export interface Frame extends FrameHead {
  readonly link: PeerLink;
  readonly kernel: Kernel;
  readonly bodyAt: number;
  readonly bodyBytes: number;
}

const codec = new Packr({ useRecords: false, mapsAsObjects: true, variableMapSize: true });

export function encodeBody(value: unknown): Buffer {
  return codec.pack(value);
}

export function copyBody({ kernel, bodyAt, bodyBytes }: Frame): Buffer {
  return Buffer.from(kernel.bytes.subarray(bodyAt, bodyAt + bodyBytes));
}

/** Only nodes that have proved their cluster and version send frames, so the shape is not checked. */
export function decodeBody<Body>(frame: Frame): Body {
  return codec.unpack(copyBody(frame));
}
