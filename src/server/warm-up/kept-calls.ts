import type { Service } from '../../core/service.js';

/** The set-up's connection, and then one of each dialect. */
const WATCHED_CONNECTIONS = 4;

/** The last call of each kind on each of them. */
export type KeptCalls = Map<string, unknown>;

/**
 * When the last object of a shape is collected, V8 discards the code that was compiled for that shape, and an idle
 * broker would be cold again within a minute. A finished call refers to one of most shapes that a request has.
 */
export function keepingCalls(service: Service, keptCalls: KeptCalls): Service {
  let connectionCount = 0;
  return {
    connect(peer) {
      const client = service.connect(peer);
      const number = connectionCount++;
      if (number >= WATCHED_CONNECTIONS) return client;
      const run = client.run.bind(client);
      client.run = (command, call) => {
        keptCalls.set(`${number} ${command.kind}`, call);
        return run(command, call);
      };
      return client;
    },
  };
}
