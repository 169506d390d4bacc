/** What the acceptor's thread and the archive's say to each other. */
import type { Report } from '../log/disk.js';
import type { ArchiveUpkeep } from '../shards/partitions.js';
import type { Ages } from './archived-partition.js';
import type { CatalogCopy, Share, ShareFindings } from './archiver.js';
import type { Location } from './stores/location.js';

export interface ArchiveSetup extends Ages {
  readonly root: string;
  readonly location: Location;
  readonly keys: readonly Uint8Array[];
  /** One for each shard. */
  readonly channels: readonly string[];
  readonly fetchCacheBytes: number;
  readonly fetchTimeoutMs: number;
}

export interface ArchiveFigures {
  /** The broker's folder in the archive. */
  readonly id: string | undefined;
  readonly backlogSegments: number;
  readonly backlogBytes: number;
  readonly archivedSegments: number;
  readonly archivedBytes: number;
  readonly fetchedBytes: number;
  readonly cachedBytes: number;
  /** Why the last round failed. */
  readonly failure: string | undefined;
}

/** Starts a round. Without a catalog, the last one still holds. */
export interface RoundOrder {
  readonly catalog: CatalogCopy | undefined;
  readonly share?: Share | undefined;
}

export type ArchiveNews =
  | { readonly kind: 'ready' }
  | { readonly kind: 'report'; readonly line: Parameters<Report> }
  | { readonly kind: 'upkeep'; readonly partition: string; readonly upkeep: ArchiveUpkeep }
  | {
      readonly kind: 'rounded';
      readonly figures: ArchiveFigures;
      readonly hasMore: boolean;
      readonly findings: ShareFindings | undefined;
    };
