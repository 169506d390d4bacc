/** Follows a file of lines through rotation. A file is known by its content, since names and inodes are reused. */
import { readdir, stat } from 'node:fs/promises';
import { basename, dirname, extname, join, resolve } from 'node:path';
import { closest, distance } from 'fastest-levenshtein';
import type { Source, SourceBatch, SourceContext } from '../plugin.js';
import type { OptionsOf } from './catalog.js';
import { type Bookmark, LineFile } from './line-file.js';

interface Position {
  /** When the file that was last read had been changed. Only later ones can follow it. */
  readonly modifiedMs: number;
  readonly bookmark?: Bookmark | undefined;
}

interface Entry {
  readonly path: string;
  readonly inode: string;
  readonly size: number;
  readonly modifiedMs: number;
}

async function entryAt(path: string): Promise<Entry | undefined> {
  const stats = await stat(path, { bigint: true }).catch((error) => {
    if (error.code !== 'ENOENT') throw error;
  });
  if (!stats?.isFile()) return undefined;
  return {
    path,
    inode: String(stats.ino),
    size: Number(stats.size),
    modifiedMs: Number(stats.mtimeNs) / 1e6,
  };
}

/** For `app.log`: `app.log.1`, `app.log-20260131` and `app-2026-01-31.log`. */
function isRotatedName(name: string, liveName: string): boolean {
  if (name.startsWith(liveName)) return /^[._-]\d[\dT:._-]*$/.test(name.slice(liveName.length));
  const extension = extname(liveName);
  const stem = basename(liveName, extension);
  const middle = name.slice(stem.length, name.length - extension.length);
  return name === stem + middle + extension && /^[._-]\d{4}-?\d\d-?\d\d[\dT:._-]*$/.test(middle);
}

/** Oldest first. Within one tick of the clock, a higher count is older, and so is an earlier date. */
function byAge(a: Pick<Entry, 'path' | 'modifiedMs'>, b: Pick<Entry, 'path' | 'modifiedMs'>): number {
  const byName = a.path.localeCompare(b.path, 'en', { numeric: true });
  return a.modifiedMs - b.modifiedMs || (/\.\d{1,4}$/.test(a.path) ? -byName : byName);
}

async function whyMissing(path: string): Promise<string> {
  const [directory, name] = [dirname(path), basename(path)];
  const names = await readdir(directory).catch(() => undefined);
  if (names === undefined) return `There is no file ${path} yet, nor its folder.`;
  const others = names.filter((other) => !isRotatedName(other, name));
  const nearest = others.find((other) => other.toLowerCase() === name.toLowerCase()) ?? closest(name, others);
  const isNear = nearest !== undefined && distance(name.toLowerCase(), nearest.toLowerCase()) <= 2;
  return `There is no file ${path} yet.${isNear ? ` Did you mean ${nearest}?` : ''}`;
}

class Follower implements Source<Position> {
  readonly lagUnit = 'bytes';
  readonly #path: string;
  readonly #layout: OptionsOf<'fileSource'>['layout'];
  readonly #context: SourceContext<Position>;
  #position: Position | undefined;
  #file: LineFile | undefined;

  constructor(path: string, { layout }: OptionsOf<'fileSource'>, context: SourceContext<Position>) {
    this.#layout = layout;
    this.#path = path;
    this.#context = context;
    this.#position = context.position;
  }

  async read(): Promise<SourceBatch<Position>> {
    const batch = await this.#read();
    if (batch.hasMore || (await entryAt(this.#path))) return batch;
    return { ...batch, waitingFor: await whyMissing(this.#path) };
  }

  async #read(): Promise<SourceBatch<Position>> {
    if (this.#position === undefined) {
      // What was rotated before the first run is left alone.
      const modifiedMs = (await this.#rotated()).at(-1)?.modifiedMs ?? 0;
      this.#position = { modifiedMs };
    }
    if (this.#file && !(await this.#file.isIntact())) await this.close();
    this.#file ??= (await this.#findBookmark()) ?? (await this.#open((await this.#following())[0]));
    const file = this.#file;
    if (file === undefined) return { records: [], position: this.#position };

    // Its writer may go on with a rotated file until it begins the next, so only then has it ended.
    const [next] = await this.#following();
    const { readBytes } = file.bookmark;
    const isReplaced = await this.#replaces(next, file.bookmark);
    const batch = await file.readRecords(this.#context, this.#layout, next !== undefined && !isReplaced);
    // If it was truncated meanwhile, these bytes may be of its next life.
    if (batch === undefined) return { records: [], hasMore: true };
    this.#position = { modifiedMs: file.modifiedMs, bookmark: file.bookmark };
    const hasMoved = isReplaced
      ? file.bookmark.readBytes === readBytes
      : next !== undefined && file.unreadBytes === 0;
    const following = hasMoved && (await this.#open(next, isReplaced ? file.bookmark : undefined));
    if (following) {
      await this.close();
      this.#file = following;
      this.#position = { ...this.#position, bookmark: following.bookmark };
    }
    return { ...batch, position: this.#position, hasMore: batch.hasMore || hasMoved || isReplaced };
  }

  async lag(): Promise<number> {
    return (await this.#following()).reduce((bytes, { size }) => bytes + size, this.#file?.unreadBytes ?? 0);
  }

  async close(): Promise<void> {
    const file = this.#file;
    this.#file = undefined;
    await file?.close();
  }

  async #neighbours(isWanted: (name: string) => boolean): Promise<Entry[]> {
    const directory = dirname(this.#path);
    const names = await readdir(directory).catch((error) =>
      error.code === 'ENOENT' ? [] : Promise.reject(error),
    );
    const entries = await Promise.all(names.filter(isWanted).map((name) => entryAt(join(directory, name))));
    return entries.filter((entry) => entry !== undefined).sort(byAge);
  }

  #rotated(): Promise<Entry[]> {
    return this.#neighbours((name) => isRotatedName(name, basename(this.#path)));
  }

  /** The files with something in them that come after the one in hand, in order. */
  async #following(): Promise<Entry[]> {
    const inode = this.#file?.bookmark.inode;
    // The live file first: if it is rotated between these two looks, it is seen twice and not missed.
    const live = await entryAt(this.#path);
    if (live && live.inode === inode) return [];
    const rotated = await this.#rotated();
    const ownIndex = rotated.findIndex((entry) => entry.inode === inode);
    const modifiedMs = this.#file?.modifiedMs ?? this.#position?.modifiedMs ?? 0;
    const later =
      ownIndex < 0 ? rotated.filter((entry) => entry.modifiedMs > modifiedMs) : rotated.slice(ownIndex + 1);
    return [...later, ...(live ? [live] : [])].filter(({ size }) => size > 0);
  }

  /** Whether `next` is a new version of the file, as an editor saves one: not after a rotation, and with what was read. */
  async #replaces(next: Entry | undefined, bookmark: Bookmark): Promise<boolean> {
    if (next?.path !== this.#path) return false;
    if ((await this.#rotated()).some(({ inode }) => inode === bookmark.inode)) return false;
    const version = await this.#open(next, bookmark);
    await version?.close();
    return version !== undefined;
  }

  /** Undefined if the name has passed to another file, or the file does not hold what `bookmark` marks. */
  async #open(entry: Entry | undefined, bookmark?: Bookmark): Promise<LineFile | undefined> {
    return entry && LineFile.open(entry.path, entry.inode, bookmark, this.#context.format);
  }

  /** In the same file under any name, or else in a copy of it. */
  async #findBookmark(): Promise<LineFile | undefined> {
    const { bookmark, modifiedMs = 0 } = this.#position ?? {};
    if (bookmark === undefined) return undefined;
    const live = await entryAt(this.#path);
    const stem = basename(this.#path, extname(this.#path));
    const namesakes = await this.#neighbours((name) => name.startsWith(stem));
    const copies = (await this.#rotated()).filter((entry) => entry.modifiedMs >= modifiedMs);
    for (const entry of [...namesakes.filter(({ inode }) => inode === bookmark.inode), ...copies, live]) {
      const file = await this.#open(entry, bookmark);
      if (file) return file;
    }
    const lost = `What was being read of ${this.#path} has been truncated, compressed or deleted`;
    this.#context.log('warn', `${lost}. Anything that it held after byte ${bookmark.readBytes} is lost.`);
    this.#position = { modifiedMs };
    return undefined;
  }
}

export async function source(
  options: OptionsOf<'fileSource'>,
  context: SourceContext<Position>,
): Promise<Source<Position>> {
  const path = resolve(context.directory, options.path);
  const stats = await stat(path).catch(() => undefined);
  if (stats && !stats.isFile()) throw new Error(`${path} is not a regular file.`);
  return new Follower(path, options, context);
}
