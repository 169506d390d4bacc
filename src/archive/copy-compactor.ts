import { join } from 'node:path';
import { ignore } from '../base/errors.js';
import { Serial } from '../base/serial.js';
import type { ArchivedSegment } from '../log/archive-ledger.js';
import { Marker } from '../log/compaction/marker.js';
import type { Spool } from '../log/compaction/spill.js';
import { Thinner } from '../log/compaction/thinner.js';
import { Workspace } from '../log/compaction/workspace.js';
import { ARCHIVING_DIRECTORY } from '../log/data-directory.js';
import { diskError } from '../log/errors.js';
import { writeFully } from '../log/files.js';
import type { LogStore } from '../log/log-store.js';
import { recordsIn } from '../log/record-headers.js';
import type { CompactRequest } from '../shards/worker/archive-link.js';
import { ArchiveError } from './errors.js';
import { blobsOf, readCopy, type Shelf, writeCopy } from './segment-copy.js';
import type { ArchiveSystem } from './system.js';

const BYTES_BETWEEN_PAUSES = 1024 * 1024;

/** Compacts the segments that only the archive holds, with the marker and the thinner that compact a log. */
export class CopyCompactor {
  readonly #store: LogStore;
  readonly #system: ArchiveSystem;
  readonly #spillPath: string;
  readonly #draftPath: string;
  /** One at a time, which bounds memory and disk space. */
  readonly #turns = new Serial();

  constructor(root: string, store: LogStore, system: ArchiveSystem) {
    this.#store = store;
    this.#system = system;
    this.#spillPath = join(root, ARCHIVING_DIRECTORY, 'compaction-spill.tmp');
    this.#draftPath = join(root, ARCHIVING_DIRECTORY, 'compacted.tmp');
  }

  /**
   * Returns a new copy of each segment that had something to lose, and removes nothing. `localRecords` are the
   * verified ones that follow the archived.
   */
  compact(request: CompactRequest, shelf: Shelf, localRecords: Iterable<Buffer>): Promise<ArchivedSegment[]> {
    const { disk } = this.#system;
    const { memoryBytes } = request;
    return this.#turns.run(async () => {
      const work = new Workspace({
        disk,
        keyring: this.#store.keyring,
        spillPath: this.#spillPath,
        memoryBytes,
      });
      try {
        const verdicts = await this.#mark(work, request, shelf, localRecords);
        return await this.#thin(work, request, shelf, verdicts);
      } catch (error) {
        throw error instanceof ArchiveError ? error : diskError(error, 'write to', this.#draftPath);
      } finally {
        work.close();
        for (const path of [this.#spillPath, this.#draftPath]) await disk.remove(path).catch(ignore);
      }
    });
  }

  async #mark(
    work: Workspace,
    request: CompactRequest,
    shelf: Shelf,
    localRecords: Iterable<Buffer>,
  ): Promise<Spool> {
    const marker = new Marker(work);
    for (const segment of request.segments)
      await forEachRecord(segment, shelf, (record, isSetAside) => isSetAside || marker.add(record));
    let unpausedBytes = 0;
    for (const record of localRecords) {
      marker.add(record);
      unpausedBytes += record.length;
      if (unpausedBytes < BYTES_BETWEEN_PAUSES) continue;
      unpausedBytes = 0;
      await this.#pause();
    }
    for (const steps = marker.finish(); ; await this.#pause()) {
      const step = steps.next();
      if (step.done) return step.value;
    }
  }

  /** Each goes through a file, so that it is verified and uploaded as a sealed segment is. */
  async #thin(
    work: Workspace,
    request: CompactRequest,
    shelf: Shelf,
    verdicts: Spool,
  ): Promise<ArchivedSegment[]> {
    const file = this.#system.disk.open(this.#draftPath, 'create');
    let sizeBytes = 0;
    const thinner = new Thinner(work, work.spill.read(verdicts), request, (bytes) => {
      writeFully(file, bytes, 0, bytes.length, sizeBytes);
      sizeBytes += bytes.length;
    });
    const onDamage = () => {
      throw new ArchiveError('BAD_COPY', `${this.#draftPath} did not read back as it was written.`);
    };
    try {
      const compacted: ArchivedSegment[] = [];
      for (const segment of request.segments) {
        const { removedCount } = thinner;
        sizeBytes = 0;
        await forEachRecord(segment, shelf, (record) => thinner.add(record));
        thinner.end();
        if (thinner.removedCount > removedCount)
          compacted.push(
            await writeCopy({ ...segment, store: this.#store, file, sizeBytes, onDamage }, shelf),
          );
      }
      return compacted;
    } finally {
      file.close();
    }
  }

  /** Polls are answered on this thread too. */
  #pause(): Promise<void> {
    return new Promise((resolve) => this.#system.scheduler.setImmediate(resolve));
  }
}

async function forEachRecord(
  segment: ArchivedSegment,
  shelf: Shelf,
  visit: (record: Buffer, isSetAside: boolean) => void,
): Promise<void> {
  for await (const part of readCopy(segment, blobsOf(shelf, segment)))
    for (const { at, endAt, isSetAside } of recordsIn(part)) visit(part.subarray(at, endAt), isSetAside);
}
