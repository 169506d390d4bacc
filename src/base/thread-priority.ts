import { constants, getPriority, setPriority } from 'node:os';

/** Makes the calling thread nicer, where that can be done. */
export function lowerThreadPriority(niceness: number): void {
  // Only on Linux is a priority the thread's own, and not the process's.
  if (process.platform !== 'linux') return;
  try {
    setPriority(Math.min(getPriority() + niceness, constants.priority.PRIORITY_LOW));
  } catch {
    // A sandbox may forbid it, and the work is the same.
  }
}
