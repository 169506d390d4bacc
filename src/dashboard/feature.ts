import type { StartFeature } from '../core/feature.js';

export const startDashboard: StartFeature = () => undefined;
