/** The folder of modules. No path leads out of it, whether by `..` or by a symbolic link. */
import { randomUUID } from 'node:crypto';
import { lstat, mkdir, readFile, realpath, rename, rm, stat, writeFile } from 'node:fs/promises';
import { isAbsolute, join, sep } from 'node:path';
import { systemCode } from '../base/errors.js';
import { formatSize, MiB } from '../config/quantities.js';
import { AppError } from './abi.js';
import { capMemory, type ModuleFacts, readFacts } from './wasm-binary.js';

const MAX_MODULE_BYTES = 8 * MiB;

export interface LoadedModule {
  readonly bytes: Uint8Array<ArrayBuffer>;
  readonly facts: ModuleFacts;
}

export function checkModuleSize(bytes: number, path: string): void {
  if (bytes > MAX_MODULE_BYTES)
    throw new AppError('limit', `${path} is larger than ${formatSize(MAX_MODULE_BYTES)}.`);
}

export class Modules {
  readonly #folder: string;
  readonly #maxMemoryBytes: number;

  constructor(workDirectory: string, maxMemoryBytes: number) {
    this.#folder = join(workDirectory, 'modules');
    this.#maxMemoryBytes = maxMemoryBytes;
  }

  async load(path: string): Promise<LoadedModule> {
    return this.#check(await this.read(path));
  }

  /** As it was installed. */
  async read(path: string): Promise<Buffer<ArrayBuffer>> {
    const missing = new AppError(
      'notFound',
      `There is no module ${JSON.stringify(path)} in ${this.#folder}. galgo app install puts one there, and its name ends in .wasm.`,
    );
    const file = await this.#confined(join(this.#folder, ...this.#partsOf(path)), path).catch((error) => {
      throw ['ENOENT', 'ENOTDIR'].includes(systemCode(error) ?? '') ? missing : error;
    });
    const stats = await stat(file);
    if (!stats.isFile()) throw missing;
    checkModuleSize(stats.size, path);
    return readFile(file);
  }

  /** Replaces the file whole, so that a start meanwhile finds the old module or the new. */
  async install(path: string, bytes: Buffer<ArrayBuffer>): Promise<ModuleFacts> {
    const parts = this.#partsOf(path);
    if (!/\.wasm$/i.test(path)) throw new AppError('invalid', "A module's name ends in .wasm.");
    checkModuleSize(bytes.length, path);
    const { facts } = this.#check(bytes);
    await mkdir(this.#folder, { recursive: true });
    let folder = this.#folder;
    for (const part of parts.slice(0, -1)) {
      const next = join(folder, part);
      await lstat(next).catch(() => mkdir(next));
      folder = await this.#confined(next, path);
    }
    const temporary = join(folder, `.${randomUUID()}.tmp`);
    try {
      await writeFile(temporary, bytes, { flag: 'wx', flush: true });
      await rename(temporary, join(folder, parts.at(-1) as string));
    } finally {
      await rm(temporary, { force: true });
    }
    return facts;
  }

  #check(written: Uint8Array<ArrayBuffer>): LoadedModule {
    const bytes = capMemory(written, this.#maxMemoryBytes);
    return { bytes, facts: readFacts(bytes) };
  }

  #partsOf(path: string): string[] {
    const parts = path.split(/[/\\]/);
    if (isAbsolute(path) || parts.includes('..') || /\p{Cc}/u.test(path)) throw this.#outside(path);
    return parts;
  }

  async #confined(place: string, path: string): Promise<string> {
    const real = await realpath(place);
    if (`${real}${sep}`.startsWith(`${await realpath(this.#folder)}${sep}`)) return real;
    throw this.#outside(path);
  }

  #outside(path: string): AppError {
    return new AppError(
      'denied',
      `The path ${JSON.stringify(path)} must be relative to ${this.#folder}, and stay inside it.`,
    );
  }
}
