/** What port 0 and a shard say to each other about replication. Each message starts with its kind and one of these. */
import type { Inbox, Outbox } from '../ring/mailbox.js';
import { ReplyKind, RequestKind } from './messages.js';
import type { CopyReport, FollowerRole, Role } from './roles.js';

/** A link's number names one connection to a node, and is never used again. */
export const ToShard = {
  /** See `putRole`. */
  role: 1,
  /** The link, the node and its incarnation. */
  linkUp: 2,
  /** The link. */
  linkDown: 3,
  /** The link, the partition's handle, the position and size of the body, and the rest of the `FrameHeader`. */
  frame: 4,
  /** The position and size of frames that have been sent. */
  sent: 5,
  /** The answer to `askForRoom`. */
  room: 6,
} as const;

export const FromShard = {
  /** The link, and the position and size of frames. The last one's body may follow: its position in the arena, and size. */
  frames: 1,
  /** The position and size of a body that it is done with. */
  taken: 2,
  /** `sent` wakes no shard, so one that waits for memory asks for a message that does. */
  askForRoom: 3,
  /** The handle, an index of `REPORT_KINDS`, the epoch, the node and its incarnation. */
  report: 4,
  /** The handle, the node, the count of offsets, and 1 if it is attached. */
  lag: 5,
} as const;

export const REPORT_KINDS: readonly CopyReport['kind'][] = [
  'serving',
  'drained',
  'unfit',
  'caughtUp',
  'joined',
  'flawed',
  'lagging',
];
const ROLE_KINDS: readonly Role['kind'][] = ['idle', 'removed', 'follower', 'leader'];
const STANDINGS: readonly FollowerRole['standing'][] = ['inSync', 'joining', 'outOfSync'];

/** Starts a message that has `length` more numbers. */
export function beginToShard(out: Outbox, subject: number, length: number): Outbox {
  return out
    .begin(2 + length)
    .put(RequestKind.replication)
    .put(subject);
}

export function beginFromShard(out: Outbox, subject: number, length: number): Outbox {
  return out
    .begin(2 + length)
    .put(ReplyKind.replication)
    .put(subject);
}

export function putRole(out: Outbox, handle: number, role: Role): void {
  const length = role.kind === 'leader' ? 6 + 2 * role.followers.length : role.kind === 'follower' ? 4 : 2;
  beginToShard(out, ToShard.role, length).put(handle).put(ROLE_KINDS.indexOf(role.kind));
  if (role.kind === 'follower') out.put(role.epoch).put(role.leader);
  if (role.kind !== 'leader') return;
  out.put(role.epoch).put(role.minCopies);
  out.put(role.isResigning ? 1 : 0).put(role.followers.length);
  for (const { node, standing } of role.followers) out.put(node).put(STANDINGS.indexOf(standing));
}

/** It follows the handle. */
export function takeRole(inbox: Inbox): Role {
  const kind = ROLE_KINDS[inbox.take()] as Role['kind'];
  if (kind === 'follower') return { kind, epoch: inbox.take(), leader: inbox.take() };
  if (kind !== 'leader') return { kind };
  return {
    kind,
    epoch: inbox.take(),
    minCopies: inbox.take(),
    isResigning: inbox.take() === 1,
    followers: Array.from({ length: inbox.take() }, () => ({
      node: inbox.take(),
      standing: STANDINGS[inbox.take()] as FollowerRole['standing'],
    })),
  };
}
