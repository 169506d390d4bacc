import { RecordHeader } from '../kernel/layouts.js';
import { startRecord } from './entries.js';
import type { LogStore } from './log-store.js';
import { SET_ASIDE_FLAG } from './record-walk.js';

/** The header of a record that stands in for messages which were given up. */
export function encodeStandIn(
  store: LogStore,
  fields: Parameters<typeof startRecord>[2],
  position: number,
): Buffer {
  const kernel = store.borrowKernel();
  const at = kernel.reserve(RecordHeader.sizeBytes);
  startRecord(kernel, at, fields);
  kernel.view.setUint16(at + RecordHeader.flagsAt, SET_ASIDE_FLAG, true);
  kernel.view.setUint32(at + RecordHeader.positionAt, position, true);
  kernel.sealHeader(at);
  const header = Buffer.from(kernel.bytes.subarray(at, at + RecordHeader.sizeBytes));
  store.returnKernel(kernel);
  return header;
}
