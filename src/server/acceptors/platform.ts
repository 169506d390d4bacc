import { messageOf } from '../../base/errors.js';
import type { Logger } from '../../base/logger.js';
import type { SystemCalls } from '../../base/system-calls.js';
import type { Config } from '../../config/config.js';

/** The settings as this platform can follow them, and what several acceptors need of it. */
export async function fitToPlatform(
  config: Config,
  logger: Logger,
): Promise<{ config: Config; systemCalls?: SystemCalls }> {
  const { count } = config.acceptors;
  if (count === 1) return { config };
  const { loadSystemCalls } = await import('../../base/system-calls.js');
  try {
    return { config, systemCalls: loadSystemCalls() };
  } catch (error) {
    const wasAskedFor = config.values.acceptors.count !== undefined;
    logger[wasAskedFor ? 'warn' : 'info'](`Running one acceptor, not ${count}: ${messageOf(error)}.`);
    return { config: { ...config, acceptors: { count: 1 } } };
  }
}
