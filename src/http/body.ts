import { freeAll } from '../base/owned-bytes.js';
import { BrokerError } from '../protocol/errors.js';
import type { Exchange } from './exchange.js';

/** Smaller neighbours are joined, or a body that comes byte by byte would take an object for each. */
const MIN_PIECE_BYTES = 4096;

function tooLarge(bytes: number, maxBytes: number): BrokerError {
  return new BrokerError(
    'tooBigMessagePayload',
    `A body of ${bytes} bytes is over the limit of ${maxBytes}.`,
  );
}

/** A body as it came, in pieces that are its own. */
export type Pieces = readonly Buffer[];

/** The pieces must not be used afterwards. */
export function joined(pieces: Pieces): Buffer {
  if (pieces.length === 1) return pieces[0] as Buffer;
  const body = Buffer.concat(pieces);
  freeAll(pieces);
  return body;
}

function keep(pieces: Buffer[], chunk: Buffer): void {
  const last = pieces.at(-1);
  if (last && last.length < MIN_PIECE_BYTES && chunk.length < MIN_PIECE_BYTES) {
    pieces[pieces.length - 1] = Buffer.concat([last, chunk]);
  } else {
    // A view would keep alive, and later free, more than itself.
    pieces.push(chunk.length === chunk.buffer.byteLength ? chunk : Buffer.from(chunk));
  }
}

/** Takes memory as the bytes come, and never more than twice as much, whatever length was announced. */
export async function readBody(exchange: Exchange, maxBytes: number): Promise<Pieces> {
  const { request, share, signal } = exchange;
  const {
    'content-length': length,
    'transfer-encoding': chunked,
    'content-encoding': coding,
  } = request.headers;
  const expectedBytes = chunked ? maxBytes : Number(length ?? 0);
  if (expectedBytes > maxBytes) throw tooLarge(expectedBytes, maxBytes);
  if (coding && coding !== 'identity') throw new BrokerError('invalidFormat', 'Send the body uncompressed.');
  const pieces: Buffer[] = [];
  if (expectedBytes === 0 || request.method === 'GET') return pieces;
  signal.throwIfAborted();
  let bytes = 0;
  return new Promise((resolve, reject) => {
    const stop = () => {
      request.off('data', take).off('end', finish);
      signal.removeEventListener('abort', fail);
      exchange.awaitsClient = false;
    };
    const finish = () => {
      stop();
      resolve(pieces);
    };
    const fail = (error: unknown = new BrokerError('staleClient', 'The client left.')) => {
      stop();
      // The rest is dropped as it comes, so that the client can finish and read the refusal.
      request.resume();
      reject(error);
    };
    const readOn = () => {
      exchange.awaitsClient = true;
      request.resume();
    };
    const take = (chunk: Buffer) => {
      bytes += chunk.length;
      if (bytes > maxBytes) return fail(tooLarge(bytes, maxBytes));
      const roomBytes = Math.min(expectedBytes, 2 * bytes);
      if (bytes <= share.bytes || share.tryResize(roomBytes)) return keep(pieces, chunk);
      // Back in the stream, the chunk also keeps the body from ending meanwhile.
      bytes -= chunk.length;
      request.pause().unshift(chunk);
      exchange.awaitsClient = false;
      share.grow(roomBytes).then(readOn, fail);
    };
    signal.addEventListener('abort', fail);
    request.on('data', take).on('end', finish);
    readOn();
  });
}
