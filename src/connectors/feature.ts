import { z } from 'zod/v3';
import { absolute } from '../config/resolve.js';
import type { ClientHost, StartFeature } from '../core/feature.js';
import { addConnectorMetrics } from './metrics.js';
import { runnerReport, StatusBoard } from './status.js';

export const startConnectors: StartFeature<ClientHost & { now(): number }> = async (host) => {
  const { config, operations, now } = host;
  const board = new StatusBoard(now);
  operations.add('inspect', 'connectors.status', z.object({}), () => ({ connectors: board.list() }));
  operations.add('manage', 'connectors.report', runnerReport, (report) => board.report(report));
  addConnectorMetrics(host, board);

  const { file } = config.values.connectors;
  if (file === undefined) return undefined;
  const { hostConnectors } = await import('./hosted.js');
  return hostConnectors(host, absolute(config.baseDirectory, file), board);
};
