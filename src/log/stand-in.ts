import { RecordHeader, RecordHeaderV2 } from '../kernel/layouts.js';
import { recordHeaderBytes } from '../kernel/records.js';
import { startRecord } from './entries.js';
import type { LogStore } from './log-store.js';
import { SET_ASIDE_FLAG } from './record-walk.js';

/** The header of a record that stands in for messages which were given up. As a gap, it counts as holding none. */
export function encodeStandIn(
  store: LogStore,
  fields: Parameters<typeof startRecord>[2],
  position: number,
  isGap = false,
): Buffer {
  const kernel = store.borrowKernel();
  const at = kernel.reserve(RecordHeaderV2.sizeBytes);
  kernel.bytes.fill(0, at, at + RecordHeaderV2.sizeBytes);
  startRecord(kernel, at, fields);
  if (isGap) kernel.view.setUint8(at + RecordHeader.versionAt, RecordHeaderV2.version);
  kernel.view.setUint16(at + RecordHeader.flagsAt, SET_ASIDE_FLAG, true);
  kernel.view.setUint32(at + RecordHeader.positionAt, position, true);
  kernel.sealHeader(at);
  const header = Buffer.from(kernel.bytes.subarray(at, at + recordHeaderBytes(kernel.view, at)));
  store.returnKernel(kernel);
  return header;
}
