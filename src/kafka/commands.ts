import type { Client } from '../core/clients/client.js';
import type { Coordinator } from '../core/coordinator.js';
import type { Command, Results } from '../protocol/commands.js';

/** Runs one of the broker's own commands for a Kafka client, with that command's checks. */
export function runCommand<Given extends Command>(
  coordinator: Coordinator,
  client: Client,
  command: Given,
): Promise<Results[Given['kind']]> {
  return new Promise((succeed, fail) => {
    coordinator.run(client, command, { cancel: undefined, succeed, fail });
  });
}
