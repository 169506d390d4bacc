/** The frames around requests and replies. All integers are little-endian. */

/** Up to Iggy 0.8. A request is a u32 length, then that many bytes: a u32 code and the body. */
export const ClassicFrame = {
  requestLengthAt: 0, // u32
  codeAt: 4, // u32
  statusAt: 0, // u32, in a reply
  replyLengthAt: 4, // u32, of the body alone
  sizeBytes: 8,
} as const;

/** From Iggy 0.9, every frame starts with a header of this size. Bytes not named here are zero. */
export const Header = {
  frameBytesAt: 48, // u32, header included
  typeAt: 60, // u8
  sizeBytes: 256,
} as const;

export const FrameType = { request: 5, reply: 8, eviction: 13 } as const;

export const RequestHeader = {
  clientAt: 128, // u128
  checksumAt: 144, // u128, only ever echoed
  numberAt: 168, // u64
  operationAt: 176, // u8
  sessionAt: 184, // u64
  codeAt: 196, // u32, for `Operation.byCode`
  incarnationAt: 200, // u64; this and the next two from Iggy 0.10
  ownerGenerationAt: 208, // u64
  metadataCommitAt: 216, // u64
} as const;

export const ReplyHeader = {
  requestChecksumAt: 128, // u128
  clientAt: 160, // u128
  opAt: 176, // u64
  commitAt: 184, // u64
  numberAt: 200, // u64
  operationAt: 208, // u8
  statusAt: 216, // u32
  finalAt: 220, // u8, from Iggy 0.10: this is a write's last word
  incarnationAt: 224, // u64
} as const;

export const EvictionHeader = {
  clientAt: 128, // u128
  maxVersionAt: 144, // u32
  minVersionAt: 148, // u32
  statusAt: 216, // u32, for Galgo's client alone
  reasonAt: 255, // u8
} as const;

/** By the error that a client makes of each. */
export const EvictionReason = {
  unauthenticated: 1,
  invalidCommand: 5,
  invalidCredentials: 9,
  invalidToken: 10,
  userInactive: 11,
  staleClient: 13,
  incompatibleProtocolVersion: 14,
  invalidFormat: 15,
} as const;

/** A write is named by its operation. Everything else is `byCode`, and named by its command code. */
export const Operation = {
  register: 1,
  byCode: 2,
  logout: 3,
  deleteSegments: 138,
  send: 160,
  storeOffset: 161,
  deleteOffset: 162,
} as const;

/** The codes that are not simply a row of the command table. */
export const Code = {
  attachConsumerSession: 14,
  bindSession: 15,
  getMetadataChanges: 17,
  login: 38,
  loginWithToken: 44,
  poll: 100,
  send: 101,
  flush: 102,
  getPollRoute: 103,
  pollOnPrimary: 104,
  heldPoll: 106,
  cancel: 108,
  fetch: 109,
  getOffset: 120,
  storeOffset: 121,
  deleteOffset: 122,
  getOffsetRoute: 123,
} as const;

/** Whether a reply's body starts with a u32 count of failures, each a u32 index and a u32 status. */
export function hasResultSection(operation: number): boolean {
  return (
    operation !== Operation.byCode &&
    operation !== Operation.logout &&
    operation !== Operation.deleteSegments &&
    operation !== Operation.send
  );
}

/** What a poll's reply has in front of its messages. */
export const PollHeader = {
  partitionAt: 0, // u32
  currentOffsetAt: 4, // u64
  countAt: 12, // u32
  contextAt: 16, // three u64, from Iggy 0.10
  nextOffsetAt: 40, // u64, only with keyed frames
  olderSizeBytes: 16,
  sizeBytes: 40,
  keyedSizeBytes: 48,
} as const;
