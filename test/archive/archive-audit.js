import assert from 'node:assert';
import { blobsOf, partsOf, readCopy, segmentFolder } from '../../dist/archive/segment-copy.js';
import { FrameCursor } from '../../dist/kernel/frame-cursor.js';
import { PrivateKernel } from '../../dist/kernel/private-kernel.js';
import { Keyring } from '../../dist/log/keyring.js';
import { unpackRecord } from '../../dist/log/packed-record.js';
import { recordsIn } from '../../dist/log/record-headers.js';

const MAX_RECORD_BYTES = 1 << 16;
const kernel = new PrivateKernel();

/** Reads a simulated archive as a restore would. */
export class ArchiveAudit {
  #vault;
  #world;
  /** By home and partition: the offsets of the messages that its manifest had when it was last read. */
  #offsets = new Map();

  constructor(vault, world) {
    this.#vault = vault;
    this.#world = world;
  }

  /** Every segment that a manifest names is whole, and those of a compacted topic give a table that it has had. */
  async checkManifests() {
    const vault = this.#vault;
    for (const home of await vault.homes()) {
      for (const { key, segments, nextOffset } of (await vault.getManifest(home))?.partitions ?? []) {
        const ledger = this.#ledgerOf(key);
        const offsets = [];
        for (const segment of segments) {
          for await (const part of readCopy(segment, blobsOf({ vault, home, partition: key }, segment)))
            if (ledger.checkArchived) offsets.push(...this.#offsetsIn(part));
        }
        ledger.checkArchived?.(offsets, nextOffset, this.#offsets.get(`${home}/${key}`));
        this.#offsets.set(`${home}/${key}`, offsets);
      }
    }
  }

  /** After a compaction and some rounds, no object holds what the compaction removed. */
  async checkNothingIsLeft(home) {
    const vault = this.#vault;
    for (const { key, segments, nextOffset } of (await vault.getManifest(home))?.partitions ?? []) {
      const named = new Set();
      for (const segment of segments) {
        for (const { digest } of [
          segment,
          ...(await partsOf(segment, blobsOf({ vault, home, partition: key }, segment))),
        ])
          named.add(`${home}/${segmentFolder(key, segment.firstOffset)}/${digest}`);
      }
      for await (const names of vault.store.keys(`${home}/${key}/`))
        for (const name of names) assert(named.has(name), `${name} is left in the archive`);
      const ledger = this.#ledgerOf(key);
      const { compactedEnd } = ledger;
      assert(nextOffset >= compactedEnd, 'the archive does not catch up with compaction');
      const offsets = this.#offsets.get(`${home}/${key}`);
      ledger.checkTable({
        offsets,
        firstOffset: 0,
        end: compactedEnd,
        tookMs: 0,
        nowMs: Infinity,
        compactedEnd,
      });
    }
  }

  #ledgerOf(key) {
    return this.#world.ledgers[Number(key.split('.')[2])];
  }

  *#offsetsIn(part) {
    const keyring = new Keyring(this.#world.keys);
    const plainAt = kernel.reserve(MAX_RECORD_BYTES);
    for (const { at, endAt } of recordsIn(part)) {
      unpackRecord(part.subarray(at, endAt), kernel, plainAt, keyring, 'A part');
      for (const cursor = new FrameCursor(kernel.view, plainAt); cursor.next(); ) yield cursor.offset;
    }
  }
}
