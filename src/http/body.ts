import { BrokerError } from '../protocol/errors.js';
import type { Exchange } from './exchange.js';
import { free } from './owned-bytes.js';

function checkSize(bytes: number, maxBytes: number): void {
  if (bytes <= maxBytes) return;
  throw new BrokerError('tooBigMessagePayload', `A body of ${bytes} bytes is over the limit of ${maxBytes}.`);
}

/** Takes memory as the bytes come, and never more than twice as much, whatever length was announced. */
export async function readBody(exchange: Exchange, maxBytes: number): Promise<Buffer> {
  const { request, share } = exchange;
  const {
    'content-length': length,
    'transfer-encoding': chunked,
    'content-encoding': coding,
  } = request.headers;
  const expectedBytes = chunked ? maxBytes : Number(length ?? 0);
  checkSize(expectedBytes, maxBytes);
  if (coding && coding !== 'identity') throw new BrokerError('invalidFormat', 'Send the body uncompressed.');
  let body = Buffer.alloc(0);
  let filledBytes = 0;
  if (expectedBytes === 0 || request.method === 'GET') return body;
  try {
    exchange.awaitsClient = true;
    for await (const chunk of request.iterator({ destroyOnReturn: false })) {
      const neededBytes = filledBytes + chunk.length;
      checkSize(neededBytes, maxBytes);
      if (neededBytes > body.length) {
        const roomBytes = Math.min(expectedBytes, 2 * neededBytes);
        exchange.awaitsClient = false;
        await share.grow(roomBytes);
        exchange.awaitsClient = true;
        const larger = Buffer.allocUnsafe(roomBytes);
        body.copy(larger, 0, 0, filledBytes);
        free(body);
        body = larger;
      }
      filledBytes += chunk.copy(body, filledBytes);
      if (chunk.length === chunk.buffer.byteLength) free(chunk);
    }
  } catch (error) {
    // The rest is dropped as it comes, so that the client can finish and read the refusal.
    request.resume();
    throw error;
  } finally {
    exchange.awaitsClient = false;
  }
  return body.subarray(0, filledBytes);
}
