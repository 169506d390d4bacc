import { VERSION } from '../../base/version.js';
import { openApiDocument } from '../openapi.js';
import { type Route, route } from '../route.js';
import { catalogRoutes } from './catalog.js';
import { dashboardRoutes } from './dashboard.js';
import { eventsRoute } from './events.js';
import { metricsRoutes } from './metrics.js';
import { operationRoutes } from './operations.js';
import { pollRoutes } from './polls.js';
import { sendRoutes } from './sends.js';
import { systemRoutes } from './system.js';
import { userRoutes } from './users.js';

/** Shared by all its replies, as anyone may ask for it. */
let document: Buffer | undefined;

export const routes: readonly Route[] = [
  ...systemRoutes,
  ...userRoutes,
  ...catalogRoutes,
  ...sendRoutes,
  ...pollRoutes,
  ...metricsRoutes,
  ...dashboardRoutes,
  ...operationRoutes,
  eventsRoute,
  route(
    'GET /openapi.json',
    { summary: 'This document', isPublic: true, reply: { schema: { type: 'object' } } },
    () => {
      document ??= Buffer.from(JSON.stringify(openApiDocument(routes, VERSION)));
      return document;
    },
  ),
];
