/** Where a node tells others that they can reach it. */
import type { Address } from '../config/address.js';
import type { Config } from '../config/config.js';
import type { AdvertisedTransport, ClusterNode } from '../core/cluster.js';

export type Listening = ClusterNode['advertised'];

const TRANSPORTS: readonly AdvertisedTransport[] = ['tcp', 'http', 'websocket', 'quic', 'kafka'];

/** `ownHost` stands in for a wildcard. */
export function reachableAt({ values }: Config, { host, port }: Address, ownHost: string): Address {
  return {
    host: values.cluster.advertised_host ?? (host === '0.0.0.0' || host === '::' ? ownHost : host),
    port,
  };
}

/** What is known before the listeners have opened. */
export function configuredListeners({ values }: Config): Listening {
  const fixed = TRANSPORTS.filter((name) => values[name].enabled && values[name].address.port > 0);
  return Object.fromEntries(fixed.map((name) => [name, values[name].address]));
}

export function advertisedFor(config: Config, listening: Listening, ownHost: string): Listening {
  const { cluster, kafka } = config.values;
  return Object.fromEntries(
    TRANSPORTS.flatMap((name) => {
      const address = listening[name];
      const given =
        cluster[`advertised_${name}`] ?? (name === 'kafka' ? kafka.advertised_address : undefined);
      return address ? [[name, given ?? reachableAt(config, address, ownHost)]] : [];
    }),
  );
}
