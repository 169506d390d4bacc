import type { Route } from '../route.js';

export const dashboardRoutes: readonly Route[] = [];
