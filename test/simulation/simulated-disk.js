import assert from 'node:assert';
import { sep } from 'node:path';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { DirectoryNode, FileNode } from './medium.js';

const FAULTS = {
  open: ['EMFILE', 'EIO'],
  scandir: ['EMFILE', 'EIO'],
  write: ['ENOSPC', 'EIO'],
  mkdir: ['ENOSPC', 'EIO'],
  rename: ['ENOSPC', 'EIO'],
  fdatasync: ['ENOSPC', 'EIO'],
};

/** The names along each path that has been used. */
const NAMES = new Map();

export function systemError(code, syscall) {
  return Object.assign(new Error(`${code}: simulated, ${syscall}`), { code, syscall });
}

/** One process's view of a medium: the `Disk` of src/log, with faults, a chosen order, and a last call. */
export class SimulatedDisk {
  /** The process dies in place of the call that finds this at zero. */
  callsLeft = Infinity;
  isDead = false;
  faultChance = 0;
  faultCount = 0;
  freeBytes = Infinity;
  openCount = 0;
  /** Picks syncs that report success and do nothing, to show that the checker notices. */
  skipsSync = () => false;
  trace = undefined;
  /** Hears how many bytes each read on the caller's thread moved. */
  onBlockingRead = undefined;
  /** These hear each call's path, and what a file holds as a sync of it begins in the background. */
  onCall = undefined;
  onSync = undefined;
  #root;
  #random;
  #background = [];
  #heldUp = new Map();
  #isSpared = false;

  constructor(root, random) {
    this.#root = root;
    this.#random = random;
  }

  /** The process may die as it starts, or meet faults then. Returns the chance of a fault for the time after. */
  troubleStart({ dyingChance, failingChance }) {
    const faultChance = this.#random.pick([0, 0, 0.005, 0.03]);
    if (this.#random.chance(dyingChance)) this.callsLeft = this.#random.below(60);
    if (this.#random.chance(failingChance)) this.faultChance = faultChance;
    return faultChance;
  }

  get canFinish() {
    return this.#background.length > 0;
  }

  /** Finishes one of the calls that run in the background, if there is one. */
  finishOne() {
    const [finish] = this.#background.splice(this.#random.below(this.#background.length), 1);
    if (!this.isDead) finish?.();
  }

  /** Call it once all that followed from the last event has run. */
  endTurn() {
    this.#isSpared = false;
  }

  /** False if nothing runs in the background. */
  async step() {
    const hadWork = this.canFinish;
    this.finishOne();
    await nextTurn();
    this.endTurn();
    return hadWork || this.canFinish;
  }

  /** From now on, background calls of this kind (`read` or `fdatasync`) take until the result is called. */
  holdUp(syscall) {
    const held = [];
    this.#heldUp.set(syscall, held);
    return () => {
      this.#heldUp.delete(syscall);
      this.#background.push(...held);
    };
  }

  /** Runs the disk until `work` ends, and returns its result; undefined if the process dies first. */
  async finish(work) {
    let isSettled = false;
    Promise.allSettled([work]).then(() => {
      isSettled = true;
    });
    while (!isSettled && !this.isDead)
      assert((await this.step()) || isSettled || this.isDead, 'a call hangs');
    return this.isDead ? undefined : work;
  }

  /** Nothing fails or dies during `look`. */
  undisturbed(look) {
    const wasSpared = this.#isSpared;
    this.#isSpared = true;
    try {
      return look();
    } finally {
      this.#isSpared = wasSpared;
    }
  }

  open(path, mode) {
    this.#call('open', path);
    const { parent, name, node } = this.#find(path);
    if (node === undefined && mode !== 'create') throw systemError('ENOENT', 'open');
    this.openCount += 1;
    return this.#handle(node ?? this.#create(parent, name, new FileNode(), 'open'), path, mode);
  }

  list(path) {
    this.#call('scandir', path);
    return [...this.#existing(path, 'scandir').entries].map(([name, node]) => ({
      name,
      isDirectory: node instanceof DirectoryNode,
    }));
  }

  sizeOf(path) {
    this.#call('stat', path);
    const { node } = this.#find(path);
    return node && (node.cached?.size ?? 0);
  }

  makeDirectory(path) {
    this.#call('mkdir', path);
    const { parent, name, node } = this.#find(path);
    if (node === undefined) this.#create(parent, name, new DirectoryNode(), 'mkdir');
    return node === undefined;
  }

  rename(from, to) {
    this.#call('rename', from);
    const node = this.#existing(from, 'rename');
    const [source, target] = [this.#find(from), this.#find(to)];
    assert(source.parent === target.parent, 'a rename leaves its directory');
    source.parent.change({ from: source.name, to: target.name, node });
  }

  remove(path) {
    return this.#later(() => this.#removeTree(path));
  }

  removeEmptyDirectory(path) {
    if (this.#existing(path, 'rmdir').entries.size > 0) throw systemError('ENOTEMPTY', 'rmdir');
    this.#removeTree(path);
  }

  async syncDirectory(path) {
    this.#call('open', path, ['EMFILE']);
    const node = this.#existing(path, 'open');
    const changes = [...node.unsynced];
    await this.#later(() => {
      this.#call('fsync', path);
      if (!this.skipsSync(path)) node.settle(changes);
    });
  }

  #handle(node, path, mode) {
    let isOpen = true;
    const read = (target, at, bytes, position) => {
      assert(isOpen, `${path} is read after it was closed`);
      this.#call('read', path);
      const end = Math.min(node.cached.size, position + this.#shortened(bytes));
      return end > position ? node.cached.bytes.copy(target, at, position, end) : 0;
    };
    const write = (source, position) => {
      assert(isOpen && mode !== 'read', `${path} is not open for writing`);
      this.#call('write', `${path} ${position}+${source.length}`);
      const room = Math.max(0, node.cached.size - position) + this.freeBytes;
      if (room === 0) throw this.#fault('ENOSPC', 'write');
      const bytes = Buffer.from(source.subarray(0, Math.min(room, this.#shortened(source.length))));
      this.freeBytes -= Math.max(0, position + bytes.length - Math.max(position, node.cached.size));
      node.change({ position, bytes });
      return bytes.length;
    };
    const sync = (changes) => {
      assert(isOpen, `${path} is synced after it was closed`);
      try {
        this.#call('fdatasync', path);
      } catch (error) {
        if (!this.isDead) node.failSync(changes, this.#random);
        // What storage does about it, it does in this turn. No program can survive that failing too.
        this.#isSpared = true;
        throw error;
      }
      if (!this.skipsSync(path)) node.settle(changes);
    };
    return {
      size: () => node.cached.size,
      read: (...range) => {
        const bytes = read(...range);
        this.onBlockingRead?.(bytes);
        return bytes;
      },
      readInBackground: (...range) => this.#later(() => read(...range), 'read'),
      write: (source, at, bytes, position) => write(source.subarray(at, at + bytes), position),
      writeAll: (sources, position) => write(Buffer.concat(sources), position),
      truncate: (position) => {
        this.#call('ftruncate', `${path} ${position}`);
        this.freeBytes += Math.max(0, node.cached.size - position);
        node.change({ position });
      },
      sync: () => {
        const changes = [...node.unsynced];
        if (!this.isDead) this.onSync?.(path, node.content);
        return this.#later(() => sync(changes), 'fdatasync');
      },
      syncNow: () => sync(node.unsynced),
      close: () => {
        assert(isOpen, `${path} is closed twice`);
        isOpen = false;
        this.openCount -= 1;
      },
    };
  }

  #call(syscall, path, codes = FAULTS[syscall] ?? ['EIO']) {
    if (!this.#isSpared && this.callsLeft-- <= 0) this.isDead = true;
    if (this.isDead) throw systemError('EIO', 'dead');
    this.trace?.(`  ${syscall} ${path}`);
    this.onCall?.(path);
    if (!this.#isSpared && this.#random.chance(this.faultChance)) {
      throw this.#fault(this.#random.pick(codes), syscall);
    }
  }

  #fault(code, syscall) {
    this.faultCount += 1;
    this.trace?.(`    fails with ${code}`);
    return systemError(code, syscall);
  }

  #shortened(bytes) {
    return bytes > 1 && !this.#isSpared && this.#random.chance(5 * this.faultChance)
      ? 1 + this.#random.below(bytes - 1)
      : bytes;
  }

  #later(call, syscall) {
    return new Promise((resolve) => (this.#heldUp.get(syscall) ?? this.#background).push(resolve)).then(call);
  }

  #create(parent, name, node, syscall) {
    if (parent === undefined) throw systemError('ENOENT', syscall);
    if (this.freeBytes === 0) throw this.#fault('ENOSPC', syscall);
    parent.change({ to: name, node });
    return node;
  }

  #removeTree(path) {
    const { parent, name, node } = this.#find(path);
    for (const child of [...(node?.entries?.keys() ?? [])]) this.#removeTree(`${path}/${child}`);
    this.#call('unlink', path);
    if (node === undefined) return;
    this.freeBytes += node.cached?.size ?? 0;
    parent.change({ from: name, node });
  }

  #existing(path, syscall) {
    const { node } = this.#find(path);
    if (node === undefined) throw systemError('ENOENT', syscall);
    return node;
  }

  #find(path) {
    if (!NAMES.has(path)) NAMES.set(path, path.split(sep).filter(Boolean));
    const names = NAMES.get(path);
    let parent;
    let node = this.#root;
    for (const name of names) {
      parent = node;
      node = parent?.entries.get(name);
    }
    return { parent, name: names.at(-1), node };
  }
}
