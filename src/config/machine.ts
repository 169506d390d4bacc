import { execFileSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { availableParallelism, totalmem } from 'node:os';
import { posix } from 'node:path';

/** What this process may use, which in a container is less than the host has. */
export interface Machine {
  readonly cpuCount: number;
  readonly memoryBytes: number;
  readonly openFileLimit: number;
}

/** Gives a file's text, or '' if it cannot be read. */
type ReadFile = (path: string) => string;

function readIfThere(path: string): string {
  try {
    return readFileSync(path, 'utf8');
  } catch {
    return '';
  }
}

/** The directories of our control group and its ancestors: a limit on any of them binds us. */
function controlGroupDirectories(read: ReadFile, controller: 'cpu' | 'memory'): string[] {
  const memberships = read('/proc/self/cgroup').matchAll(/^\d+:([^:\n]*):(.*)$/gm);
  const mounts = [
    ...read('/proc/self/mountinfo').matchAll(/^(?:\S+ ){3}(\S+) (\S+) .*- (cgroup2?) \S+ (\S+)$/gm),
  ];
  const directories: string[] = [];
  for (const [, controllers = '', group = ''] of memberships) {
    const isUnified = controllers === '';
    if (!isUnified && !controllers.split(',').includes(controller)) continue;
    for (const [, root = '', mountPoint = '', type, options = ''] of mounts) {
      if (isUnified ? type !== 'cgroup2' : !options.split(',').includes(controller)) continue;
      // A container's mount starts at its own group, while the membership may name the host's path.
      const steps = posix.relative(root, group).split('/').filter(Boolean);
      const depth = steps.includes('..') ? 0 : steps.length;
      for (let level = 0; level <= depth; level++) {
        directories.push(posix.join(mountPoint, ...steps.slice(0, level)));
      }
    }
  }
  return directories;
}

/** "No limit" is spelt "max", -1 or a missing file; none of them is a positive number. */
function tightest(limits: number[]): number {
  return Math.min(...limits.filter((limit) => limit > 0));
}

function cpuQuota(read: ReadFile): number {
  return tightest(
    controlGroupDirectories(read, 'cpu').map((directory) => {
      const [quota = '', period = ''] = read(`${directory}/cpu.max`).split(' ');
      return (
        Number(quota || read(`${directory}/cpu.cfs_quota_us`)) /
        Number(period || read(`${directory}/cpu.cfs_period_us`))
      );
    }),
  );
}

function memoryLimitBytes(read: ReadFile): number {
  return tightest(
    controlGroupDirectories(read, 'memory').flatMap((directory) =>
      ['memory.max', 'memory.high', 'memory.limit_in_bytes'].map((file) =>
        Number(read(`${directory}/${file}`)),
      ),
    ),
  );
}

function openFileLimit(read: ReadFile): number {
  // Windows has no such limit, but its C runtime holds 8,192 descriptors.
  if (process.platform === 'win32') return 8192;
  let limit = /^Max open files\s+(\S+)/m.exec(read('/proc/self/limits'))?.[1];
  try {
    limit ??= execFileSync('/bin/sh', ['-c', 'ulimit -n'], { encoding: 'utf8', stdio: 'pipe' });
  } catch {
    return 256; // The lowest default of any system that Node runs on.
  }
  return Number(limit) || Infinity;
}

/** As by `ulimit -v`, which only Linux enforces. */
export function isAddressSpaceLimited(): boolean {
  return /^Max address space\s+\d/m.test(readIfThere('/proc/self/limits'));
}

export function inspectMachine(read: ReadFile = readIfThere): Machine {
  return {
    // `availableParallelism` follows the affinity mask, but on Node 20 not the quota.
    cpuCount: Math.min(availableParallelism(), Math.ceil(cpuQuota(read))),
    memoryBytes: Math.min(totalmem(), memoryLimitBytes(read)),
    openFileLimit: openFileLimit(read),
  };
}
