import { readdir, readFile, statfs } from 'node:fs/promises';
import os from 'node:os';

/** Figures about the process and its machine. What the platform does not tell is zero. */
export class HostStats {
  readonly #dataPath: string;
  /** CPU use is the average since the previous reading, or since the start. */
  #previous = { uptimeSeconds: 0, processMicroseconds: 0, ...hostCpuTimes() };

  constructor(dataPath: string) {
    this.#dataPath = dataPath;
  }

  async read() {
    const [io, status, limits, descriptors, disk] = await Promise.all([
      readProcessFile('io'),
      readProcessFile('status'),
      readProcessFile('limits'),
      readdir('/dev/fd').catch(() => []),
      statfs(this.#dataPath).catch(() => undefined),
    ]);
    // Without a container limit this is zero, undefined or huge, depending on the release of Node.
    const totalMemoryBytes = Math.min(os.totalmem(), process.constrainedMemory() || Infinity);
    return {
      processId: process.pid,
      ...this.#cpuPercentages(),
      memoryBytes: process.memoryUsage.rss(),
      totalMemoryBytes,
      availableMemoryBytes: Math.min(totalMemoryBytes, process.availableMemory()),
      readBytes: numberAfter('read_bytes:', io),
      writtenBytes: numberAfter('write_bytes:', io),
      hostname: os.hostname(),
      osName: os.type(),
      osVersion: os.version(),
      kernelVersion: os.release(),
      threadCount: numberAfter('Threads:', status),
      freeDiskBytes: disk ? disk.bavail * disk.bsize : 0,
      totalDiskBytes: disk ? disk.blocks * disk.bsize : 0,
      openFileCount: descriptors.length,
      openFileLimit: numberAfter('Max open files', limits),
    };
  }

  /** The process's use, where 100 is one core, and the machine's, where 100 is all of them. */
  #cpuPercentages() {
    const { user, system } = process.cpuUsage();
    const before = this.#previous;
    const after = { uptimeSeconds: process.uptime(), processMicroseconds: user + system, ...hostCpuTimes() };
    this.#previous = after;
    const percentage = (part: number, whole: number) => (whole > 0 ? (100 * part) / whole : 0);
    return {
      cpuUsage: percentage(
        after.processMicroseconds - before.processMicroseconds,
        (after.uptimeSeconds - before.uptimeSeconds) * 1e6,
      ),
      totalCpuUsage: percentage(after.busyMs - before.busyMs, after.allMs - before.allMs),
    };
  }
}

function hostCpuTimes(): { busyMs: number; allMs: number } {
  let busyMs = 0;
  let idleMs = 0;
  for (const { times } of os.cpus()) {
    busyMs += times.user + times.nice + times.sys + times.irq;
    idleMs += times.idle;
  }
  return { busyMs, allMs: busyMs + idleMs };
}

function readProcessFile(name: string): Promise<string> {
  return readFile(`/proc/self/${name}`, 'utf8').catch(() => '');
}

function numberAfter(label: string, text: string): number {
  return Number(new RegExp(`^${label}\\s+(\\d+)`, 'm').exec(text)?.[1] ?? 0);
}
