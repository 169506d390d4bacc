/** Files and directories that remember which of their changes a power cut may still undo. */

const SECTOR_BYTES = 512;
const NOTHING = Buffer.alloc(0);

class Content {
  bytes = NOTHING;
  size = 0;

  resize(size) {
    if (size > this.bytes.length) {
      const grown = Buffer.allocUnsafe(Math.max(size, 2 * this.bytes.length)).fill(0);
      this.bytes.copy(grown, 0, 0, this.size);
      this.bytes = grown;
    }
    if (size < this.size) this.bytes.fill(0, size, this.size);
    this.size = size;
  }

  /** A change without `bytes` is a truncation. */
  apply({ position, bytes }) {
    this.resize(bytes ? Math.max(this.size, position + bytes.length) : position);
    bytes?.copy(this.bytes, position);
  }
}

class Node {
  /** Oldest first. */
  unsynced = [];

  /** Makes durable those of `changes` that no other sync has dealt with. */
  settle(changes) {
    const covered = new Set(changes);
    for (const change of this.unsynced) if (covered.has(change)) this.land(change);
    this.unsynced = this.unsynced.filter((change) => !covered.has(change));
  }
}

export class FileNode extends Node {
  cached = new Content();
  #durable = new Content();
  #hasFailed = false;

  get content() {
    return this.cached.bytes.subarray(0, this.cached.size);
  }

  change(change) {
    this.cached.apply(change);
    this.unsynced.push(change);
  }

  land(change) {
    this.#durable.apply(change);
  }

  /** As Linux does after a failed write-back: the pages stay readable, and no later sync writes them. */
  failSync(changes, random) {
    this.#hasFailed = true;
    for (const change of changes) {
      if (change.bytes && random.chance(0.5)) change.bytes = NOTHING;
    }
  }

  cut(random, chances) {
    if (this.unsynced.length === 0 && !this.#hasFailed) return;
    this.#hasFailed = false;
    for (const change of this.unsynced) {
      if (change.bytes && random.chance(chances.tearingChance)) this.#tear(change, random);
      else if (random.chance(chances.landingChance)) this.land(change);
    }
    this.unsynced = [];
    this.cached.resize(0);
    this.cached.apply({ position: 0, bytes: this.#durable.bytes.subarray(0, this.#durable.size) });
  }

  #tear({ position, bytes }, random) {
    // The new length may reach the disk without the bytes, which then read as zeros.
    if (random.chance(0.5)) this.#durable.resize(Math.max(this.#durable.size, position + bytes.length));
    if (random.chance(0.5))
      return this.land({ position, bytes: bytes.subarray(0, random.below(bytes.length)) });
    for (let at = 0; at < bytes.length; ) {
      const end = at + SECTOR_BYTES - ((position + at) % SECTOR_BYTES);
      if (random.chance(0.5)) this.land({ position: position + at, bytes: bytes.subarray(at, end) });
      at = end;
    }
  }
}

export class DirectoryNode extends Node {
  entries = new Map();
  #durable = new Map();

  /** `from` alone removes, `to` alone creates, and both rename. */
  change(change) {
    relink(this.entries, change);
    this.unsynced.push(change);
  }

  land(change) {
    relink(this.#durable, change);
  }

  cut(random, chances) {
    for (const change of this.unsynced) if (random.chance(chances.landingChance)) this.land(change);
    this.unsynced = [];
    this.entries = new Map(this.#durable);
    for (const node of this.entries.values()) node.cut(random, chances);
  }

  /** Durably, as if it had always been there. Without `bytes` it is a directory. */
  put(name, bytes) {
    const node = bytes ? new FileNode() : new DirectoryNode();
    if (bytes) node.change({ position: 0, bytes });
    this.change({ to: name, node });
    for (const changed of [node, this]) changed.settle(changed.unsynced);
  }

  read(path) {
    const names = path.split('/').filter(Boolean);
    return names.reduce((node, name) => node.entries.get(name), this).content;
  }

  *filePaths(path = '') {
    for (const [name, node] of this.entries) {
      if (node instanceof FileNode) yield `${path}/${name}`;
      else yield* node.filePaths(`${path}/${name}`);
    }
  }
}

function relink(entries, { from, to, node }) {
  if (entries.get(from) === node) entries.delete(from);
  if (to !== undefined) entries.set(to, node);
}
