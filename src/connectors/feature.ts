import { z } from 'zod/v3';
import { absolute } from '../config/resolve.js';
import type { ClientHost, StartFeature } from '../core/feature.js';
import { tellOthers } from '../core/node-calls.js';
import { addConnectorMetrics } from './metrics.js';
import { type ConnectorStatus, runnerReport, StatusBoard } from './status.js';

export const startConnectors: StartFeature<ClientHost & { now(): number }> = async (host) => {
  const { config, operations, cluster, now } = host;
  const board = new StatusBoard(now);
  cluster?.calls.handle('connectors.status', () => board.list());
  operations.add('inspect', 'connectors.status', z.object({}), async () => {
    const elsewhere = cluster && (await tellOthers<ConnectorStatus[]>(cluster, 'connectors.status', null));
    return { connectors: board.list(elsewhere?.flat()) };
  });
  operations.add('manage', 'connectors.report', runnerReport, (report) => board.report(report));
  addConnectorMetrics(host, board);

  const { file } = config.values.connectors;
  if (file === undefined) return undefined;
  const { hostConnectors } = await import('./hosted.js');
  return hostConnectors(host, absolute(config.baseDirectory, file), board);
};
