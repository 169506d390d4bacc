import type { ShardSystem } from '../shards/setup.js';

/** All that the archive's thread knows of the world, besides its store. */
export interface ArchiveSystem extends Pick<ShardSystem, 'disk' | 'scheduler' | 'now'> {
  /** As `now` at the start, and then deaf to its jumps. */
  steadyNow(): number;
  /** Tells a directory from a copy of it. */
  identityOf(directory: string): string;
}
