import { randomUUID } from 'node:crypto';
import { hostname } from 'node:os';
import pLimit from 'p-limit';
import { z } from 'zod/v3';
import { ignore, messageOf, systemCode } from '../base/errors.js';
import type { BackupOptions } from './backup.js';
import { ArchiveError, isBadCopy } from './errors.js';
import type { Manifest } from './manifest.js';
import { newHome, type Vault } from './vault.js';

const MARK_NAME = 'unfinished';
const MAX_MARK_BYTES = 64 * 1024;
const CONCURRENT_READS = 8;

/** Who is writing a backup. It is the first object in the folder, and goes once the manifest is there. */
const markSchema = z.object({
  host: z.string(),
  root: z.string(),
  pid: z.number().int().positive(),
  token: z.string(),
});
type Mark = z.infer<typeof markSchema>;

/**
 * The home of a backup under way. One that was interrupted is taken over by the next of the same directory, which
 * is a backup of its own moment, and merely finds most of its blobs in place.
 */
export class BackupFolder {
  readonly home: string;
  readonly #options: BackupOptions;
  readonly #mark: Mark;

  private constructor(options: BackupOptions, home: string) {
    this.home = home;
    this.#options = options;
    this.#mark = { host: hostname(), root: options.root, pid: process.pid, token: randomUUID() };
  }

  static async open(options: BackupOptions): Promise<BackupFolder> {
    const { vault } = options;
    const resumed = await chooseUnfinished(options);
    const folder = new BackupFolder(options, resumed ?? newHome());
    await vault.put(folder.home, MARK_NAME, Buffer.from(JSON.stringify(folder.#mark)));
    if (resumed) await vault.reuseBlobs(resumed);
    return folder;
  }

  async finish(manifest: Manifest): Promise<void> {
    const { vault, warn } = this.#options;
    await this.#checkIsOurs();
    await vault.removeLeftovers().catch((error) => {
      if (error.code !== 'REFUSED') throw error;
      warn(`${messageOf(error)} ${this.home} keeps some objects that it does not need.`);
    });
    await vault.putManifest(this.home, manifest);
    // A key may lack the right to delete, and beside a manifest the mark says nothing.
    await vault.store.remove(`${this.home}/${MARK_NAME}`).catch(ignore);
  }

  /** Keeps the folder if the cause may pass, or else removes it. Returns the error to show. */
  async giveUp(error: Error): Promise<Error> {
    const { store } = this.#options.vault;
    if (error instanceof ArchiveError && error.code === 'UNAVAILABLE')
      return new ArchiveError(error.code, `${error.message} Run the backup again to resume ${this.home}.`);
    try {
      await this.#checkIsOurs();
      // A manifest first and the mark last, so that whatever is left is still known to be unfinished.
      await this.#options.vault.removeManifest(this.home);
      for (const name of await store.folders(`${this.home}/`))
        await store.removeFolder(`${this.home}/${name}/`);
      await store.removeFolder(`${this.home}/`);
    } catch {
      // The next backup finds it.
    }
    return error;
  }

  async #checkIsOurs(): Promise<void> {
    if ((await markOf(this.#options.vault, this.home))?.token !== this.#mark.token)
      throw new ArchiveError('REFUSED', `Another backup has taken over ${this.home}, or it was deleted.`);
  }
}

async function chooseUnfinished({ vault, root, resume, warn }: BackupOptions): Promise<string | undefined> {
  if (resume !== undefined) {
    if ((await vault.homes()).includes(resume) && (await unfinishedMark(vault, resume))) return resume;
    throw new ArchiveError('REFUSED', `${vault.store.name} has no unfinished backup ${resume}.`);
  }
  const find = async (home: string) => ({ home, mark: await unfinishedMark(vault, home) });
  const found = await vault
    .homes()
    .then((homes) => pLimit(CONCURRENT_READS).map(homes, find))
    .catch((error) => {
      // A key that may not list can still make a new backup.
      if (error.code !== 'REFUSED') throw error;
      return [];
    });
  let chosen: string | undefined;
  for (const { home, mark } of found.reverse()) {
    const isLocal = mark?.host === hostname();
    if (mark === undefined || (isLocal && isRunning(mark.pid))) continue;
    if (isLocal && mark.root === root && chosen === undefined) chosen = home;
    else
      warn(
        `${home} is an unfinished backup of ${mark.root} on ${mark.host}. If it has stopped, finish it with --resume, or delete its folder.`,
      );
  }
  return chosen;
}

/** Undefined unless `home` is a backup that was begun and not finished. */
export async function whyUnfinished(vault: Vault, home: string): Promise<string | undefined> {
  const mark = await unfinishedMark(vault, home);
  return (
    mark &&
    `${home} is a backup of ${mark.root} on ${mark.host} that is under way or was interrupted, and cannot be restored. If it has stopped, run galgo backup there again to finish it.`
  );
}

async function unfinishedMark(vault: Vault, home: string): Promise<Mark | undefined> {
  const mark = await markOf(vault, home);
  return mark && !(await vault.hasManifest(home)) ? mark : undefined;
}

async function markOf(vault: Vault, home: string): Promise<Mark | undefined> {
  try {
    const bytes = await vault.get(home, MARK_NAME, { maxBytes: MAX_MARK_BYTES });
    return bytes && markSchema.safeParse(JSON.parse(bytes.toString())).data;
  } catch (error) {
    if (isBadCopy(error) || error instanceof SyntaxError) return undefined;
    throw error;
  }
}

/** In a container, each run may get the same id. */
function isRunning(pid: number): boolean {
  try {
    return pid !== process.pid && process.kill(pid, 0);
  } catch (error) {
    return systemCode(error) === 'EPERM';
  }
}
