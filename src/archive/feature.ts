import type { StartFeature } from '../core/feature.js';

export const startArchive: StartFeature = async (host) => {
  if (!host.core.config.values.archive.enabled) return undefined;
  const { ArchiveHost } = await import('./archive-host.js');
  return ArchiveHost.start(host);
};
