import { FrameCursor } from '../../dist/kernel/frame-cursor.js';
import { RecordHeader, RecordHeaderV2 } from '../../dist/kernel/layouts.js';
import { PrivateKernel } from '../../dist/kernel/private-kernel.js';
import { writeFully } from '../../dist/log/files.js';

const kernel = new PrivateKernel();

/** The record with only the messages that `keeps` picks, sealed for `position`. */
function thinned({ kernel: source, at: sourceAt }, keeps, position) {
  const parts = [source.bytes.subarray(sourceAt, sourceAt + RecordHeader.sizeBytes), Buffer.alloc(16)];
  for (const frame = new FrameCursor(source.view, sourceAt); frame.next(); )
    if (keeps(frame.offset)) parts.push(source.bytes.subarray(frame.frameAt, frame.endAt));
  const record = Buffer.concat(parts);
  record[RecordHeader.versionAt] = RecordHeaderV2.version;
  record.writeUInt32LE(record.length, RecordHeader.recordBytesAt);
  record.writeUInt32LE(position, RecordHeader.positionAt);
  record.writeUInt32LE(0, RecordHeader.syncedBytesAt);
  const at = kernel.reserve(record.length);
  kernel.bytes.set(record, at);
  kernel.sealBody(at);
  kernel.sealHeader(at);
  return Buffer.from(kernel.bytes.subarray(at, at + record.length));
}

/** Writes what a compaction of `run` would, to where the log expects it. */
export function writeThinned({ disk, log }, run, keeps) {
  const file = disk.open(log.rewritePath(run[0].firstOffset), 'create');
  let position = 0;
  for (const segment of run) {
    for (const step of segment.walk(0, segment.firstOffset, false)) {
      const record = thinned(step, keeps, position);
      writeFully(file, record, 0, record.length, position);
      position += record.length;
    }
  }
  file.close();
}

export async function thin(rig, keeps, run = rig.log.sealedSegments) {
  writeThinned(rig, run, keeps);
  return rig.log.replaceSegments(run);
}
