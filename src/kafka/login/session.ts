import type { Client } from '../../core/clients/client.js';
import type { Peer } from '../../core/service.js';
import type { CoordinatorView } from '../../core/view.js';

/** The server's side of one SASL login. It has ended once the client has a user, and throws to refuse. */
export type SaslExchange = (token: Buffer) => Promise<Uint8Array>;

/** Who one connection is. It starts as its certificate's user, or else the anonymous one, and may use SASL once. */
export class Session {
  readonly client: Client;
  /** As its ApiVersions said. */
  isJavaClient = false;
  hasBegunSasl = false;
  exchange: SaslExchange | undefined;
  takesBareTokens = false;
  readonly #view: CoordinatorView;

  constructor(view: CoordinatorView, peer: Peer) {
    this.#view = view;
    this.client = view.clients.add(peer);
    const name = view.config.values.kafka.anonymous_user;
    const anonymous = name && peer.certificate === undefined ? view.state.users.get(name) : undefined;
    if (anonymous?.status === 'active') this.client.logIn(anonymous, {});
  }

  /** For the log, when a connection that has no user asks for something. */
  get whyNobody(): string {
    if (this.hasBegunSasl) return "A Kafka client's login is unfinished, or has been ended.";
    if (this.client.peer.certificate) return "A Kafka client's certificate logs in no active user.";
    const name = this.#view.config.values.kafka.anonymous_user;
    return name
      ? `A Kafka client did not log in, and kafka.anonymous_user (${JSON.stringify(name)}) was no active user or has been logged out.`
      : 'A Kafka client did not log in. Give it a user by SASL, or set kafka.anonymous_user.';
  }

  close(): void {
    this.#view.clients.remove(this.client);
    this.#view.partitions.dropClient(this.client.id);
  }
}
