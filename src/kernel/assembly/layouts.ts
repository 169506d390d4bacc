// The kernel's copy of ../layouts.ts, since AssemblyScript cannot import object literals.

export const FORMAT_BATCHED: u32 = 1;
export const FORMAT_LEGACY: u32 = 3;

export const RECORD_VERSION: usize = 8;
export const RECORD_FORMAT: usize = 9;
export const RECORD_FLAGS: usize = 10;
export const RECORD_BYTES: usize = 12;
export const RECORD_FIRST_OFFSET: usize = 16;
export const RECORD_COUNT: usize = 24;
export const RECORD_TIMESTAMP: usize = 32;
export const RECORD_ORIGIN: usize = 40;
export const RECORD_BODY_CHECKSUM: usize = 48;
export const RECORD_PRODUCER_ID: usize = 56;
export const RECORD_FIRST_SEQUENCE: usize = 64;
export const RECORD_PRODUCER_EPOCH: usize = 68;
export const RECORD_HEADER_BYTES: usize = 80;

export const BATCH_BASE_OFFSET: usize = 8;
export const BATCH_TIMESTAMP: usize = 16;
export const BATCH_ORIGIN: usize = 24;
export const BATCH_BYTES: usize = 32;
export const BATCH_CHECKSUM: usize = 40;
export const BATCH_COUNT: usize = 48;
export const BATCH_IDEMPOTENT: usize = 52;
export const BATCH_PRODUCER_ID: usize = 56;
export const BATCH_PRODUCER_EPOCH: usize = 64;
export const BATCH_FIRST_SEQUENCE: usize = 68;
export const BATCH_RESERVED: usize = 72;
export const BATCH_HEADER_BYTES: usize = 256;

// Every format starts a frame with its checksum and its id.
export const FRAME_ID: usize = 8;

export const BATCHED_OFFSET_DELTA: usize = 24;
export const BATCHED_ORIGIN_DELTA: usize = 28;

export const CLASSIC_OFFSET: usize = 24;
export const CLASSIC_TIMESTAMP: usize = 32;
export const CLASSIC_ORIGIN: usize = 40;
export const CLASSIC_INDEX_ENTRY_BYTES: usize = 16;

export const MAX_PAYLOAD_BYTES: u32 = 64_000_000;
export const MAX_USER_HEADERS_BYTES: u32 = 100_000;

export function frameHeaderBytes(format: u32): usize {
  return format === FORMAT_BATCHED ? 48 : format === FORMAT_LEGACY ? 56 : 64;
}

/** Where a frame keeps two u32: the length of its user headers, then of its payload. */
export function lengthsAt(format: u32): usize {
  return format === FORMAT_BATCHED ? 32 : 48;
}

/** The size of a frame that has been checked. */
export function frameBytes(frameAt: usize, format: u32): usize {
  const at = frameAt + inline.always(lengthsAt(format));
  return inline.always(frameHeaderBytes(format)) + load<u32>(at) + load<u32>(at, 4);
}

/** The size of an untrusted frame, or 0 if it does not end by `endAt`. */
export function boundedFrameBytes(frameAt: usize, endAt: usize, format: u32): usize {
  const headerBytes = inline.always(frameHeaderBytes(format));
  if (endAt - frameAt < headerBytes) return 0;
  const at = frameAt + inline.always(lengthsAt(format));
  const bytes = u64(headerBytes) + u64(load<u32>(at)) + u64(load<u32>(at, 4));
  return bytes > u64(endAt - frameAt) ? 0 : usize(bytes);
}
