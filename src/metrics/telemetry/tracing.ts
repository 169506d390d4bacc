import { nowMicroseconds } from '../../base/clock.js';
import type { Config } from '../../config/config.js';
import type { Grant } from '../../core/clients/grant.js';
import type { Call, CoordinatorClient, Intent, Peer, Service, ServiceClient } from '../../core/service.js';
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

type SpanListener = (span: RequestSpan) => void;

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

function traced(call: Call<unknown>, command: Command, peer: Peer, report: SpanListener): Call<unknown> {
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

class TracedClient<Client extends ServiceClient> implements ServiceClient {
  protected readonly client: Client;
  readonly #peer: Peer;
  readonly #oneIn: number;
  readonly #report: SpanListener;

  constructor(service: Service<Client>, peer: Peer, config: Config, report: SpanListener) {
    this.client = service.connect(peer);
    this.#peer = peer;
    this.#oneIn = config.values.telemetry.trace_one_in;
    this.#report = report;
  }

  get loggedIn(): boolean {
    return this.client.loggedIn;
  }

  get mayWrite(): boolean {
    return this.client.mayWrite;
  }

  run(command: Command, call: Call<unknown>): boolean {
    // At random, as every nth request could be the same one of a client's cycle.
    const isSampled = Math.random() * this.#oneIn < 1;
    return this.client.run(command, isSampled ? traced(call, command, this.#peer, this.#report) : call);
  }

  close(): void {
    this.client.close();
  }
}

class TracedCoordinatorClient extends TracedClient<CoordinatorClient> implements CoordinatorClient {
  get grant(): Grant | undefined {
    return this.client.grant;
  }

  authorize(intent: Intent): void {
    this.client.authorize(intent);
  }

  resume(grant: Grant): void {
    this.client.resume(grant);
  }
}

const isTracing = ({ values: { telemetry } }: Config) => telemetry.endpoint !== undefined && telemetry.traces;

/** Reports a sample of the requests. Without traces it returns `service`, which then has not even a check on its path. */
export function traceRequests(service: Service, config: Config, report: SpanListener): Service {
  return isTracing(config) ? { connect: (peer) => new TracedClient(service, peer, config, report) } : service;
}

/** The same, for the coordinator's own clients. */
export function traceCoordinator(
  service: Service<CoordinatorClient>,
  config: Config,
  report: SpanListener,
): Service<CoordinatorClient> {
  if (!isTracing(config)) return service;
  return { connect: (peer) => new TracedCoordinatorClient(service, peer, config, report) };
}
