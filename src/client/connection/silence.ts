import { declaredCall } from '../commands/declared-calls.js';
import { ClientError } from '../errors.js';
import type { Address } from './addresses.js';
import type { Pipeline } from './pipeline.js';
import { authority } from './transport.js';

/** Silence is counted in ticks and not by the clock, so that a pause of this process does not count. */
const TICK_MS = 500;
const TICKS_BEFORE_PING = 2;
const TICKS_BEFORE_DROP = 6;
/** A ping waits behind a request that is still on its way, over a link that may be this slow. */
const BYTES_PER_TICK = 128 * 1024;

/** Notices a node that this client cannot hear, of which the cluster may never tell. */
export function watchForSilence(
  pipeline: Pipeline,
  { host, port }: Address,
  drop: (cause: ClientError) => void,
): void {
  let readCount = -1;
  let silentTicks = 0;
  const tick = () => {
    const bytes = pipeline.readCount === readCount ? pipeline.largestAwaitedBytes : undefined;
    readCount = pipeline.readCount;
    silentTicks = bytes === undefined ? 0 : silentTicks + 1;
    if (silentTicks === TICKS_BEFORE_PING)
      pipeline.run({ ...declaredCall('ping', {}), isIdle: true }).catch(() => {});
    if (silentTicks < TICKS_BEFORE_DROP + Math.floor((bytes ?? 0) / BYTES_PER_TICK)) return;
    drop(
      new ClientError(
        'timeout',
        `${authority(host, port)} has sent nothing for ${silentTicks * TICK_MS} ms.`,
      ),
    );
  };
  const timer = setInterval(tick, TICK_MS).unref();
  void pipeline.closed.then(() => clearInterval(timer));
}
