import { BatchedFrame, ClassicFrame, FrameFormat, LegacyFrame } from '../layouts';

export function frameHeaderBytes(format: u32): usize {
  return format === FrameFormat.batched
    ? BatchedFrame.sizeBytes
    : format === FrameFormat.legacy
      ? LegacyFrame.sizeBytes
      : ClassicFrame.sizeBytes;
}

/** Where a frame keeps two u32: the length of its user headers, then of its payload. */
export function lengthsAt(format: u32): usize {
  return format === FrameFormat.batched ? BatchedFrame.userHeadersBytesAt : ClassicFrame.userHeadersBytesAt;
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
