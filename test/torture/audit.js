import assert from 'node:assert';
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { RecordHeader } from '../../dist/kernel/layouts.js';
import { fsck } from '../../dist/log/fsck/fsck.js';

/** Waits a minute at most, and throws whatever `failure` returns meanwhile. */
export async function until(isDone, failure, complaint) {
  for (const deadline = Date.now() + 60_000; !isDone() || failure(); await sleep(10)) {
    if (failure()) throw failure();
    if (Date.now() >= deadline) assert.fail(typeof complaint === 'string' ? complaint : complaint());
  }
}

export function refuse(faults) {
  assert(faults.length === 0, `${faults.length} faults:\n${faults.slice(0, 20).join('\n')}`);
}

/** A partition's values, by offset. */
export async function readWhole(connection, partition, valueIn) {
  const stored = [];
  for (;;) {
    const polled = await connection.poll({ ...partition, from: { offset: stored.length }, count: 10_000 });
    if (polled.count === 0) return stored;
    for (const { offset, payload } of polled) assert.equal(offset, stored.push(valueIn(payload)) - 1);
  }
}

/** What `galgo fsck` finds damaged in a data directory. */
export async function damageIn(path) {
  const faults = [];
  const onFinding = ({ state, file, problem }) => state === 'damaged' && faults.push(`${file}: ${problem}`);
  await fsck(path, { repair: false, onFinding });
  return faults;
}

/** Blanks what each copy writes for itself: how much it had synced, and so the header's checksum. */
function asCopied(segment) {
  const { headerChecksumAt, syncedBytesAt, recordBytesAt, sizeBytes } = RecordHeader;
  for (
    let at = 0;
    at + sizeBytes <= segment.length;
    at += Math.max(sizeBytes, segment.readUInt32LE(at + recordBytesAt))
  ) {
    segment.writeBigUInt64LE(0n, at + headerChecksumAt);
    segment.writeUInt32LE(0, at + syncedBytesAt);
  }
  return segment;
}

/** The segments under `folder` that do not hold the same records in all the data directories. */
export function differingSegments(paths, folder) {
  const copies = paths.map((path) => {
    const names = readdirSync(join(path, folder), { recursive: true }).filter((name) =>
      name.endsWith('.log'),
    );
    return new Map(names.map((name) => [name, asCopied(readFileSync(join(path, folder, name)))]));
  });
  const names = new Set(copies.flatMap((copy) => [...copy.keys()]));
  assert(names.size > 0, `${folder} has no segments`);
  return [...names].flatMap((name) => {
    const all = copies.map((copy) => copy.get(name) ?? Buffer.alloc(0));
    if (all.every((bytes) => bytes.equals(all[0]))) return [];
    return `the copies of ${join(folder, name)} differ, and have ${all.map(({ length }) => length).join(', ')} bytes`;
  });
}
