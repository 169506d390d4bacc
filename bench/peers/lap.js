import { mkdtemp, open, rm } from 'node:fs/promises';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { startNeighbour } from './application-driver.js';
import { MIN_BATCHES, messageCount, passesOf } from './loads.js';
import { accepts, cpuBetween, freePort, startServer, until } from './processes.js';
import { summarisePass } from './summary.js';
import { TRANSPORTS } from './transports.js';

const NO_SETUP = { cpuSeconds: 0, toolCpuSeconds: 0, threadCpuSeconds: new Map() };

/** The load, with enough batches to go on for `seconds` at the rate of the pass that gave `figures`. */
function lasting(load, seconds, figures) {
  const batches = (figures.messagesPerSecond * seconds) / (load.clients * load.batchMessages);
  return { ...load, batches: Math.ceil(batches / MIN_BATCHES) * MIN_BATCHES };
}

/**
 * Fills and frees as much of the page cache as a write will take. A virtual machine may have handed its free memory back
 * to its host, and then the first touch of a page costs several times what any server spends on it.
 */
async function touchPageCache(directory, load) {
  const path = join(directory, 'touched');
  const block = Buffer.alloc(256 * 1024);
  const file = await open(path, 'w');
  try {
    // A stored message has a header too.
    const bytes = 1.2 * messageCount(load, 'write') * (load.messageBytes + 64);
    for (let left = bytes; left > 0; left -= block.length) await file.write(block);
    await rm(path);
  } finally {
    await file.close();
  }
}

async function idleMegabytes(server) {
  await sleep(1000);
  return server.residentMegabytes();
}

/**
 * One contender on one load, with a fresh server. Returns the figures of each direction, and in `first` those of the
 * passes that warmed the server.
 */
export async function runLap(contender, load, { paths, parentDirectory, settleMs, seconds, touchesMemory }) {
  const { transport = 'tcp' } = load;
  const tcpPort = await freePort();
  const port = TRANSPORTS[transport].section === 'TCP' ? tcpPort : await freePort();
  const place = { directory: await mkdtemp(join(parentDirectory, 'galgo-peers-')), transport, port, tcpPort };
  const directions = passesOf(load);
  let server;
  let neighbour;
  const pass = async (direction, passLoad) => {
    if (touchesMemory && direction !== 'read') await touchPageCache(place.directory, passLoad);
    let before = server.readCpu();
    let includesSetup = true;
    const clients = await contender.drive(paths[contender.tool], direction, passLoad, place, () => {
      [before, includesSetup] = [server.readCpu(), false];
    });
    // Work that a server defers, such as a background sync, belongs to the pass that caused it.
    if (direction !== 'read' && passLoad.batches > MIN_BATCHES) await sleep(settleMs);
    return { clients, includesSetup, ...cpuBetween(before, server.readCpu()) };
  };
  const passAll = async (passLoad) => {
    const passes = {};
    for (const direction of directions) passes[direction] = await pass(direction, passLoad);
    return passes;
  };
  const summarise = (passes, setups, passLoad) =>
    Object.fromEntries(
      directions.map((direction) => [
        direction,
        summarisePass(passes[direction], setups?.[direction] ?? NO_SETUP, messageCount(passLoad, direction)),
      ]),
    );
  try {
    server = await (contender.start?.(paths, load, place) ??
      startServer(contender.launch(paths[contender.server], load, place), { ...place, port: tcpPort }));
    const start = server.startSeconds && {
      seconds: server.startSeconds,
      megabytes: await idleMegabytes(server),
    };
    // A server's further listeners may open after its first.
    if (transport === 'websocket' || transport === 'http') await until(() => accepts(port));
    if (load.neighbour) neighbour = await startNeighbour(load.neighbour, place);
    const warming = await passAll(load);
    // Logging in costs a password hash for each client, which is no part of a message's cost. The clients are
    // pinned, as iggy-bench cannot report on one that the others left without work.
    const setups = warming[directions[0]].includesSetup
      ? await passAll({ ...load, partitions: undefined, batches: MIN_BATCHES })
      : undefined;
    const first = summarise(warming, setups, load);
    const measured = seconds ? lasting(load, seconds, first[directions[0]]) : load;
    const figures = summarise(await passAll(measured), setups, measured);
    await neighbour?.stop();
    return { ...figures, first, start };
  } catch (error) {
    await neighbour?.stop().catch(() => {});
    throw server ? new Error(`${error.message}\nThe server's log ends: ${server.logTail()}`) : error;
  } finally {
    await server?.stop();
    await rm(place.directory, { recursive: true, force: true });
  }
}
