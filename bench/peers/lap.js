import { mkdtemp, rm } from 'node:fs/promises';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { MIN_BATCHES, messageCount } from './loads.js';
import { freePort, startServer, untilAccepted } from './processes.js';
import { summarisePass } from './summary.js';
import { TRANSPORTS } from './transports.js';

/** One contender on one load, with a fresh server. Returns the figures of each measured direction. */
export async function runLap(contender, load, { paths, parentDirectory, settleMs, warmsReads }) {
  const { transport = 'tcp' } = load;
  const tcpPort = await freePort();
  const port = TRANSPORTS[transport].section === 'TCP' ? tcpPort : await freePort();
  const place = { directory: await mkdtemp(join(parentDirectory, 'galgo-peers-')), transport, port, tcpPort };
  let server;
  const pass = async (direction, passLoad, waitMs) => {
    const before = server.readCpu();
    const clients = await contender.drive(paths[contender.tool], direction, passLoad, place);
    // Work that a server defers, such as a background sync, belongs to the pass that caused it.
    await sleep(waitMs);
    const after = server.readCpu();
    return {
      clients,
      cpuSeconds: after.server - before.server,
      toolCpuSeconds: after.tools - before.tools,
      threadCpuSeconds: new Map(
        [...after.threads].map(([id, total]) => [id, total - (before.threads.get(id) ?? 0)]),
      ),
    };
  };
  try {
    server = await startServer(contender.launch(paths[contender.server], load, place), {
      ...place,
      port: tcpPort,
    });
    if (transport === 'websocket' || transport === 'http') await untilAccepted(port);
    await pass('write', load, settleMs);
    // Logging in costs a password hash for each client, which is no part of a message's cost.
    const setup = await pass('write', { ...load, batches: MIN_BATCHES }, 0);
    const figures = {};
    for (const direction of load.persisted ? ['write'] : ['write', 'read']) {
      if (direction === 'read' && warmsReads) await pass(direction, load, 0);
      const measured = await pass(direction, load, direction === 'write' ? settleMs : 0);
      figures[direction] = summarisePass(measured, setup, messageCount(load));
    }
    return figures;
  } catch (error) {
    throw server ? new Error(`${error.message}\nThe server's log ends: ${server.logTail()}`) : error;
  } finally {
    await server?.stop();
    await rm(place.directory, { recursive: true, force: true });
  }
}
