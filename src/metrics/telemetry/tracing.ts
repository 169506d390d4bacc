import { nowMicroseconds } from '../../base/clock.js';
import type { Call, Peer, Service } from '../../core/service.js';
import type { Command } from '../../protocol/commands.js';
import { BrokerError } from '../../protocol/errors.js';

/** One request. Times are microseconds since the Unix epoch. */
export interface RequestSpan {
  readonly name: string;
  readonly startedAt: number;
  readonly endedAt: number;
  readonly attributes: Record<string, string | number | undefined>;
  readonly errorCode: string | undefined;
}

/** Only names and counts: never a payload, a key or a credential. */
function attributesOf(command: Command, peer: Peer): RequestSpan['attributes'] {
  return {
    'messaging.system': 'galgo',
    'messaging.operation.name': command.kind,
    'messaging.destination.name': 'topic' in command ? String(command.topic) : undefined,
    'messaging.batch.message_count': command.kind === 'send' ? command.messages.count : undefined,
    'galgo.stream': 'stream' in command ? String(command.stream) : undefined,
    'galgo.transport': peer.transport,
    'galgo.client': peer.address,
  };
}

function traced(
  call: Call<unknown>,
  command: Command,
  peer: Peer,
  report: (span: RequestSpan) => void,
): Call<unknown> {
  const begun = { name: command.kind, startedAt: nowMicroseconds(), attributes: attributesOf(command, peer) };
  const end = (errorCode?: string) => report({ ...begun, endedAt: nowMicroseconds(), errorCode });
  return {
    get cancel() {
      return call.cancel;
    },
    set cancel(cancel) {
      call.cancel = cancel;
    },
    succeed(result) {
      end();
      call.succeed(result);
    },
    fail(error) {
      end(error instanceof BrokerError ? error.code : 'internal');
      call.fail(error);
    },
  };
}

/**
 * Reports one request in `oneIn` of every client that connects from now on. It wraps the service in place, so
 * that a broker without traces has not even a check on its path.
 */
export function traceRequests(service: Service, oneIn: number, report: (span: RequestSpan) => void): void {
  const connect = service.connect.bind(service);
  service.connect = (peer) => {
    const client = connect(peer);
    const run = client.run.bind(client);
    // At random, as every nth request could be the same one of a client's cycle.
    client.run = (command, call) =>
      run(command, Math.random() * oneIn < 1 ? traced(call, command, peer, report) : call);
    return client;
  };
}
