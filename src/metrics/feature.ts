import type { StartFeature } from '../core/feature.js';

export const startMetrics: StartFeature = () => undefined;
