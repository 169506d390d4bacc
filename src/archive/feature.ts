import type { StartFeature } from '../core/feature.js';

export const startArchive: StartFeature = () => undefined;
