import { randomUUID } from 'node:crypto';
import { join } from 'node:path';
import type { Disk } from './disk.js';
import { diskError } from './errors.js';
import { readWholeFile, replaceFile } from './files.js';

/** No backup holds it, so a restored directory is never taken for the one that it came from. */
export const IDENTITY_FILE = 'identity';
const UUID = /^[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}$/;

/** The locked directory's random identity. It gets a new one if it has none that can be read. */
export async function identifyDirectory(disk: Disk, root: string): Promise<string> {
  const file = join(root, IDENTITY_FILE);
  try {
    const visible = readWholeFile(disk, file)?.filter((byte) => byte > 0x20 && byte < 0x80);
    let identity = visible?.toString().toLowerCase() ?? '';
    if (!UUID.test(identity)) {
      identity = randomUUID();
      await replaceFile(disk, file, Buffer.from(`${identity}\n`));
    }
    await disk.syncDirectory(root);
    return identity;
  } catch (error) {
    throw diskError(error, 'write', file);
  }
}
