/** The ids of the keys that a data directory has used, so that a start without one stops before it touches anything. */
import { join } from 'node:path';
import type { Disk } from './disk.js';
import { diskError } from './errors.js';
import { readWholeFile, replaceFile } from './files.js';
import type { Keyring } from './keyring.js';

export const KEY_LIST_FILE = 'key-ids';

function listedIds(disk: Disk, file: string): string[] {
  try {
    // People edit it to retire a key, and an editor may save it as UTF-16.
    const bytes = readWholeFile(disk, file)?.filter((byte) => byte > 0 && byte < 0x80);
    return bytes?.toString().toLowerCase().match(/\S+/g) ?? [];
  } catch (error) {
    throw diskError(error, 'read', file);
  }
}

export function checkKeys(disk: Disk, root: string, keyring: Keyring): void {
  const missing = listedIds(disk, join(root, KEY_LIST_FILE)).find((id) => !keyring.ids.includes(id));
  if (missing !== undefined) throw keyring.lacking(missing, root);
}

/** Call it once the catalog has opened, so that a wrong key is never listed, and before any message is taken. */
export async function listCurrentKey(disk: Disk, root: string, keyring: Keyring): Promise<void> {
  const [current] = keyring.ids;
  if (current === undefined) return;
  const file = join(root, KEY_LIST_FILE);
  const ids = listedIds(disk, file);
  try {
    if (!ids.includes(current))
      await replaceFile(disk, file, Buffer.from(`${[...ids, current].join('\n')}\n`));
    await disk.syncDirectory(root);
  } catch (error) {
    throw diskError(error, 'write', file);
  }
}
