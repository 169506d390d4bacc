import type { Report } from './disk.js';
import type { Keyring } from './keyring.js';
import { LogStore } from './log-store.js';
import { nodeDisk } from './node-disk.js';

/** For the tools that go through a directory's files, and take no messages. */
export function readingStore(report: Report, keyring?: Keyring): LogStore {
  const limits = { maxOpenFiles: 16, indexCacheBytes: 0, maxStoredOffsets: 0 };
  return new LogStore({ disk: nodeDisk, report, now: () => 0, keyring, ...limits });
}
