import type { StartFeature } from '../core/feature.js';

export const startApps: StartFeature = () => undefined;
