/** Reads what comes before a reply's payload. */
import type { Reader } from '../../protocol/codec/reader.js';
import { BrokerError, type StatusName, statusName } from '../../protocol/errors.js';
import { EvictionHeader, EvictionReason, hasResultSection, ReplyHeader } from '../../protocol/frames.js';

export function errorOfStatus(status: number, text = ''): BrokerError {
  const code = statusName(status);
  const fallback = `The broker answered with error ${status}${code ? ` (${code})` : ''}.`;
  return new BrokerError(code ?? 'internal', text || fallback);
}

function restAsText(reader: Reader): string {
  return reader.borrow(reader.remainingBytes).toString();
}

/** `reader` is at the body of the reply whose header is at `headerAt`. Without a refusal, it ends at the payload. */
export function readRefusal(reader: Reader, headerAt: number): BrokerError | undefined {
  const status = reader.view.getUint32(headerAt + ReplyHeader.statusAt, true);
  if (status !== 0) return errorOfStatus(status, restAsText(reader));
  if (!hasResultSection(reader.view.getUint8(headerAt + ReplyHeader.operationAt))) return undefined;
  if (reader.u32() === 0) return undefined;
  reader.skip(4);
  return errorOfStatus(reader.u32());
}

export function readEviction(reader: Reader, headerAt: number): BrokerError {
  const status = reader.view.getUint32(headerAt + EvictionHeader.statusAt, true);
  if (status !== 0) return errorOfStatus(status, restAsText(reader));
  const reason = reader.view.getUint8(headerAt + EvictionHeader.reasonAt);
  const code = Object.entries(EvictionReason).find(([, known]) => known === reason)?.[0] ?? 'invalidCommand';
  return new BrokerError(code as StatusName, restAsText(reader) || `The broker ended the session (${code}).`);
}
