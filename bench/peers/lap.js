import { mkdtemp, rm } from 'node:fs/promises';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { MIN_BATCHES, messageCount } from './loads.js';
import { accepts, cpuBetween, freePort, startServer, until } from './processes.js';
import { summarisePass } from './summary.js';
import { TRANSPORTS } from './transports.js';

const NO_SETUP = { cpuSeconds: 0, toolCpuSeconds: 0, threadCpuSeconds: new Map() };

/** One contender on one load, with a fresh server. Returns the figures of each measured direction. */
export async function runLap(contender, load, { paths, parentDirectory, settleMs, warmsReads }) {
  const { transport = 'tcp' } = load;
  const tcpPort = await freePort();
  const port = TRANSPORTS[transport].section === 'TCP' ? tcpPort : await freePort();
  const place = { directory: await mkdtemp(join(parentDirectory, 'galgo-peers-')), transport, port, tcpPort };
  let server;
  const pass = async (direction, passLoad, waitMs) => {
    let before = server.readCpu();
    let includesSetup = true;
    const clients = await contender.drive(paths[contender.tool], direction, passLoad, place, () => {
      [before, includesSetup] = [server.readCpu(), false];
    });
    // Work that a server defers, such as a background sync, belongs to the pass that caused it.
    await sleep(waitMs);
    return { clients, includesSetup, ...cpuBetween(before, server.readCpu()) };
  };
  try {
    const launch = contender.launch(paths[contender.server], load, place);
    server = await startServer(launch, { ...place, port: tcpPort });
    // A server's further listeners may open after its first.
    if (transport === 'websocket' || transport === 'http') await until(() => accepts(port));
    const { includesSetup } = await pass('write', load, settleMs);
    await until(() => !launch.isWarmingUp?.());
    // Logging in costs a password hash for each client, which is no part of a message's cost.
    const setup = includesSetup ? await pass('write', { ...load, batches: MIN_BATCHES }, 0) : NO_SETUP;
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
