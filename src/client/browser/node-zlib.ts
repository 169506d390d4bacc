/** What the client uses of `node:zlib`, but for Brotli and Zstandard. */
import { Gunzip, gzipSync } from 'fflate';

/** Deflate expands a thousandfold at most, so this bounds how far a step can pass the limit. */
const STEP_BYTES = 4096;

function gunzipSync(input: Uint8Array, { maxOutputLength }: { maxOutputLength: number }): Buffer {
  const parts: Uint8Array[] = [];
  let bytes = 0;
  const gunzip = new Gunzip((part) => {
    parts.push(part);
    bytes += part.length;
  });
  for (let at = 0; at < input.length; at += STEP_BYTES) {
    gunzip.push(input.subarray(at, at + STEP_BYTES), at + STEP_BYTES >= input.length);
    if (bytes > maxOutputLength) throw Object.assign(new RangeError(), { code: 'ERR_BUFFER_TOO_LARGE' });
  }
  return Buffer.concat(parts);
}

export default {
  constants: {},
  gunzipSync,
  gzipSync: (input: Uint8Array | string) =>
    Buffer.from(gzipSync(typeof input === 'string' ? Buffer.from(input) : input)),
};
