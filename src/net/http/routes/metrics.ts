import type { Route } from '../route.js';

export const metricsRoutes: readonly Route[] = [];
