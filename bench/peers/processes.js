import { execFile, execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { closeSync, openSync, readdirSync, readFileSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { promisify } from 'node:util';

export const HOST = '127.0.0.1';
const START_TIMEOUT_MS = 30_000;
const TOOL_TIMEOUT_MS = 300_000;
const TICKS_PER_SECOND = Number(execFileSync('getconf', ['CLK_TCK']));

const interruption = new AbortController();
/** Aborts on Ctrl-C, which ends the running tool; the lap then stops its server and cleans up. */
export const interrupted = interruption.signal;
for (const name of ['SIGINT', 'SIGTERM']) process.once(name, () => interruption.abort());

export async function runTool(command, args, options = {}) {
  const limits = { timeout: TOOL_TIMEOUT_MS, maxBuffer: 2 ** 26, killSignal: 'SIGKILL' };
  const signal = AbortSignal.any([interrupted]);
  try {
    return (await promisify(execFile)(command, args.map(String), { ...limits, signal, ...options })).stdout;
  } catch (error) {
    const output = `${error.stdout ?? ''}${error.stderr ?? ''}`.slice(-1000);
    throw new Error(`${command} failed (${error.code ?? error.signal}): ${output}`, { cause: error });
  }
}

export async function freePort() {
  const server = createServer().listen(0, HOST);
  await once(server, 'listening');
  const { port } = server.address();
  await once(server.close(), 'close');
  return port;
}

export async function accepts(port) {
  const socket = connect(port, HOST);
  try {
    await once(socket, 'connect');
    return true;
  } catch {
    return false;
  } finally {
    socket.destroy();
  }
}

export async function until(isSo, everyMs = 50) {
  const deadline = Date.now() + START_TIMEOUT_MS;
  while (!(await isSo())) {
    if (Date.now() > deadline)
      throw new Error(`The server was not ready after ${START_TIMEOUT_MS / 1000} s.`);
    await sleep(everyMs, undefined, { signal: interrupted });
  }
}

/** User plus system time, from a `stat` file's field `at`. Fields follow the name, which may hold spaces. */
export function cpuSeconds(path, at = 11) {
  const stat = readFileSync(`/proc/${path}/stat`, 'utf8');
  const fields = stat.slice(stat.lastIndexOf(')') + 2).split(' ');
  return (Number(fields[at]) + Number(fields[at + 1])) / TICKS_PER_SECOND;
}

function threadCpuSeconds(pid, thread) {
  try {
    return Number.parseInt(readFileSync(`/proc/${pid}/task/${thread}/schedstat`, 'utf8'), 10) / 1e9;
  } catch {
    return 0; // It has just ended.
  }
}

/** CPU seconds so far: of the server, of each of its threads, and of this process with the load tools that have ended. */
function readCpu(pid) {
  return {
    server: cpuSeconds(pid),
    threads: new Map(readdirSync(`/proc/${pid}/task`).map((id) => [id, threadCpuSeconds(pid, id)])),
    tools: cpuSeconds('self') + cpuSeconds('self', 13),
  };
}

/** What was spent between two readings of a server's `readCpu`. */
export function cpuBetween(before, after) {
  const threadCpuSeconds = new Map(
    [...after.threads].map(([id, total]) => [id, Math.max(0, total - (before.threads.get(id) ?? 0))]),
  );
  // Threads are timed to the nanosecond. The process is timed in ticks, but counts threads that have ended.
  const fine = [...threadCpuSeconds.values()].reduce((total, seconds) => total + seconds, 0);
  const coarse = after.server - before.server;
  return {
    cpuSeconds: coarse - fine > 2 / TICKS_PER_SECOND ? coarse : fine,
    toolCpuSeconds: after.tools - before.tools,
    threadCpuSeconds,
  };
}

export class MissingProgram extends Error {}

export async function startServer({ command, args, env }, { directory, port }) {
  const logPath = join(directory, 'server.log');
  const log = openSync(logPath, 'w');
  const child = spawn(command, args.map(String), {
    cwd: directory,
    env: { ...process.env, ...env },
    stdio: ['ignore', log, log],
  });
  closeSync(log);
  await once(child, 'spawn').catch((error) => {
    if (error.code !== 'ENOENT') throw error;
    throw new MissingProgram(`There is no program ${command}.`, { cause: error });
  });
  const exited = once(child, 'exit');
  const isRunning = () => child.exitCode === null && child.signalCode === null;
  const server = {
    pid: child.pid,
    readCpu: () => readCpu(child.pid),
    residentMegabytes: () =>
      (/VmRSS:\s*(\d+)/.exec(readFileSync(`/proc/${child.pid}/status`, 'utf8'))[1] * 1024) / 1e6,
    logTail: () => readFileSync(logPath, 'utf8').slice(-1000),
    signal: (name) => child.kill(name),
    exited,
    // Its data is about to be deleted, so a clean stop would only spend time syncing it.
    async stop() {
      child.kill('SIGKILL');
      await exited;
    },
  };
  const deadline = Date.now() + START_TIMEOUT_MS;
  while (!(await accepts(port))) {
    if (!isRunning() || Date.now() > deadline || interrupted.aborted) {
      await server.stop();
      throw new Error(`${command} did not start: ${server.logTail()}`);
    }
    await sleep(10);
  }
  return server;
}

/** Starts them all at once, as the members of a cluster wait for each other. They then count as one server. */
export async function startServers(launches, places) {
  const outcomes = await Promise.allSettled(launches.map((launch, at) => startServer(launch, places[at])));
  const members = outcomes.flatMap(({ value }) => value ?? []);
  const stop = () => Promise.all(members.map((member) => member.stop()));
  const failure = outcomes.find(({ status }) => status === 'rejected');
  if (failure) throw await stop().then(() => failure.reason);
  const sum = (values) => values.reduce((total, value) => total + value, 0);
  return {
    members,
    stop,
    readCpu() {
      const readings = members.map((member) => member.readCpu());
      const threads = new Map(readings.flatMap((reading) => [...reading.threads]));
      return { server: sum(readings.map(({ server }) => server)), threads, tools: readings[0].tools };
    },
    residentMegabytes: () => sum(members.map((member) => member.residentMegabytes())),
    logTail: () => members.map((member) => member.logTail()).join('\n'),
  };
}
