/** What would help, from the share of its time that each thread was busy. */

interface Load {
  readonly busy: number;
}

export interface Advice {
  readonly tone: 'warn' | undefined;
  readonly text: string;
}

const SATURATED = 0.8;

const isHot = ({ busy }: Load) => busy >= SATURATED;
const isCool = ({ busy }: Load) => busy < SATURATED / 2;
const warn = (text: string): Advice => ({ tone: 'warn', text });
const calm = (text: string): Advice => ({ tone: undefined, text });

export function acceptorAdvice(
  acceptors: readonly (Load & { readonly connectionCount: number })[],
  coordinator: Load | undefined,
): Advice {
  const hot = acceptors.filter(isHot);
  if (coordinator && isHot(coordinator)) {
    return warn(
      'The coordinator is the limit, and more threads will not help it. Move HTTP and QUIC clients to TCP or WebSocket, and keep connections open.',
    );
  }
  if (hot.length === 0) return calm('Every acceptor has time to spare: more acceptors would not help now.');
  if (hot.every(({ connectionCount }) => connectionCount === 1)) {
    return warn(
      'One connection fills an acceptor, and acceptors cannot share it. Use larger batches or more connections.',
    );
  }
  if (acceptors.some(isCool)) {
    return warn('The load is uneven. Spread it over more connections before adding acceptors.');
  }
  return warn(
    'The acceptors are near their limit. Use larger batches or, if the machine has idle cores and clients use TCP or WebSocket, raise acceptors.count and restart.',
  );
}

export function shardAdvice(
  shards: readonly (Load & { readonly partitionCount: number })[],
  acceptors: readonly Load[],
): Advice {
  const hot = shards.filter(isHot);
  if (acceptors.every(isHot)) return warn('The acceptors are the limit, so more shards alone will not help.');
  if (hot.length === 0) return calm('Every shard has time to spare: more shards would not help now.');
  if (hot.every(({ partitionCount }) => partitionCount <= 1)) {
    return warn('One partition fills a shard, and shards cannot share it. Add partitions to its topic.');
  }
  if (shards.some(isCool)) {
    return warn('The load is uneven. Spread it over more partitions or keys before adding shards.');
  }
  return warn(
    'The shards are near their limit. If the machine has idle cores, raise shards.count and restart.',
  );
}
