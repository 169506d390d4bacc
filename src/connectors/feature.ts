import type { StartFeature } from '../core/feature.js';

export const startConnectors: StartFeature = () => undefined;
