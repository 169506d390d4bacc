import type { Catalog } from '../core/catalog/catalog.js';
import type { FeatureHost, StartFeature } from '../core/feature.js';
import type { CoordinatorView } from '../core/view.js';

export interface ArchiveFeatureHost extends FeatureHost {
  readonly catalog: Pick<Catalog, 'write' | 'asJournal'>;
  readonly topics: Pick<CoordinatorView['topics'], 'all'>;
  readonly shards: {
    /** Gives each shard its channel to the archive's thread, or with none takes them away. */
    connectArchive(channels: readonly string[]): Promise<void>;
  };
}

export const startArchive: StartFeature<ArchiveFeatureHost> = async (host) => {
  if (!host.config.values.archive.enabled) return undefined;
  const { ArchiveHost } = await import('./archive-host.js');
  return ArchiveHost.start(host);
};
