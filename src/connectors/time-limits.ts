import { createContext, Script } from 'node:vm';
import { formatDuration } from '../config/quantities.js';

const sandbox = createContext();
const callWork = new Script('work()');

/** False if `work` was cut off, which runs none of its `catch` or `finally` blocks. It stops WebAssembly too. */
export function runWithin(timeoutMs: number, work: () => unknown): boolean {
  sandbox.work = work;
  try {
    callWork.runInContext(sandbox, { timeout: timeoutMs });
    return true;
  } catch (error) {
    if ((error as { code?: unknown } | undefined)?.code === 'ERR_SCRIPT_EXECUTION_TIMEOUT') return false;
    throw error;
  } finally {
    sandbox.work = undefined;
  }
}

/** `what` starts the sentence that says it took too long. */
export async function awaitWithin<T>(
  timeoutMs: number,
  what: string,
  work: () => T | Promise<T>,
): Promise<T> {
  let timer: NodeJS.Timeout | undefined;
  const expiry = new Promise<never>((_, reject) => {
    const expire = () => reject(new Error(`${what} took longer than timeout, ${formatDuration(timeoutMs)}.`));
    timer = setTimeout(expire, timeoutMs);
  });
  try {
    return await Promise.race([work(), expiry]);
  } finally {
    clearTimeout(timer);
  }
}
