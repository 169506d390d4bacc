/** The cluster's log as etcd holds it: a key for each recent entry, a head to swap, and a snapshot in chunks. */
import { type Condition, type Etcd, under, type Write } from '../etcd/etcd.js';
import { BOARD, Board, boardFolder, isPosted, type Manifest, post } from './board.js';
import { newToken, type Position } from './entries.js';

/** etcd takes 1.5 MiB in a request. */
export const MAX_ENTRY_BYTES = 1_400_000;
const CHUNK_BYTES = 512 * 1024;
const ENTRIES_PER_READ = 64;

const ENTRIES = under('log');
const SNAPSHOTS = under('snapshots');
const sortable = (number: number) => String(number).padStart(16, '0');
const entryKey = (number: number) => ENTRIES.from + sortable(number);
/** Its fields are in one order, as it is compared as text. */
const headAt = ({ number, token }: Position): Position => ({ number, token });

export interface SealedSnapshot {
  readonly number: number;
  readonly sealed: Buffer;
  readonly keyId: string | undefined;
}

export class StoredLog {
  readonly #etcd: Etcd;

  constructor(etcd: Etcd) {
    this.#etcd = etcd;
  }

  async readBoard(): Promise<Board> {
    const { revision, found } = await this.#etcd.read([BOARD]);
    return new Board(revision, found);
  }

  /** The board, and as of the same moment some entries from `number` on. There are none if that one was trimmed. */
  async read(number: number, expectedBytes: number): Promise<{ board: Board; entries: Buffer[] }> {
    const range = { ...ENTRIES, from: entryKey(number), limit: ENTRIES_PER_READ };
    const { revision, found } = await this.#etcd.read([BOARD, range], expectedBytes);
    const entries = found.filter(({ key }) => key.startsWith(ENTRIES.from));
    return {
      board: new Board(revision, found),
      entries: entries[0]?.key === range.from ? entries.map(({ value }) => value) : [],
    };
  }

  append(previous: Position, next: Position, sealed: Buffer): Promise<boolean> {
    const writes = [{ put: entryKey(next.number), value: sealed }, post('head', headAt(next))];
    return this.#etcd.write([isPosted('head', headAt(previous))], writes);
  }

  /** Undefined if a later one has replaced it. */
  async readSnapshot({ folder, chunkCount }: Manifest): Promise<Buffer | undefined> {
    const chunks: Buffer[] = [];
    while (chunks.length < chunkCount) {
      const chunk = await this.#etcd.get(`${folder}/${chunks.length}`, CHUNK_BYTES);
      if (chunk === undefined) return undefined;
      chunks.push(chunk);
    }
    return Buffer.concat(chunks);
  }

  /** Replaces the board's snapshot, unless another node does so first, and drops the entries before `keptFrom`. */
  async trim(board: Board, snapshot: SealedSnapshot, keptFrom: number): Promise<void> {
    const former = board.get('snapshot') as Manifest;
    await this.#publish(
      snapshot,
      [isPosted('snapshot', former)],
      [
        { delete: { from: ENTRIES.from, to: entryKey(Math.max(0, keptFrom)) } },
        // With what those left behind who were killed while they wrote one.
        { delete: { from: SNAPSHOTS.from, to: SNAPSHOTS.from + sortable(snapshot.number) } },
        { delete: under(former.folder) },
      ],
    );
    // Or etcd would keep every entry and head that there ever was, until it met its quota.
    await this.#etcd.compact(board.writtenAt('snapshot'));
  }

  /** Starts the log anew from a snapshot, unless the board's head has moved. */
  async seed(board: Board, snapshot: SealedSnapshot, token: number, more: readonly Write[]): Promise<void> {
    const dropped = [ENTRIES, boardFolder('offers'), boardFolder('asked'), boardFolder('confirmed')];
    await this.#publish(
      snapshot,
      [isPosted('head', board.get('head'))],
      [
        ...dropped.map((range) => ({ delete: range })),
        post('head', headAt({ number: snapshot.number, token })),
        ...more,
      ],
    );
  }

  async #publish({ number, sealed, keyId }: SealedSnapshot, conditions: Condition[], writes: Write[]) {
    const folder = `${SNAPSHOTS.from}${sortable(number)}-${newToken()}`;
    const chunkCount = Math.ceil(sealed.length / CHUNK_BYTES);
    for (let index = 0; index < chunkCount; index++) {
      const value = sealed.subarray(index * CHUNK_BYTES, (index + 1) * CHUNK_BYTES);
      await this.#etcd.write([], [{ put: `${folder}/${index}`, value }]);
    }
    const manifest = { number, folder, chunkCount, bytes: sealed.length, keyId };
    await this.#etcd.write(conditions, [...writes, post('snapshot', manifest)]);
  }
}
