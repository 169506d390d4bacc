/** Kafka's transport. Nothing of this folder is loaded unless it is switched on. */
import { formatAddress, isLoopback } from '../config/address.js';
import type { Coordinator } from '../core/coordinator.js';
import type { FormatGate } from '../log/format-gate.js';
import type { Acceptor } from '../net/acceptor.js';
import { type Listener, type ListenerOptions, listen } from '../net/listener.js';
import { createTcpServer, type TcpServerOptions } from '../net/tcp-server.js';
import type { KafkaGroupLag } from '../protocol/kafka-groups.js';
import { Brokers } from './brokers.js';
import { KafkaConnection, type KafkaService } from './connection.js';
import { dataHandlers } from './data/index.js';
import { GroupAccess } from './groups/access.js';
import { groupAdminHandlers } from './groups/admin.js';
import { Groups } from './groups/groups.js';
import { offerGroupLags } from './groups/lag.js';
import { membershipHandlers } from './groups/membership.js';
import { OffsetIndex } from './groups/offset-index.js';
import { offsetHandlers } from './groups/offsets.js';
import { saslHandlers } from './login/sasl.js';
import { Session } from './login/session.js';
import { metadataHandlers, versionsHandler } from './metadata.js';
import { TopicAdmin } from './topics/admin.js';
import { topicHandlers } from './topics/handlers.js';
import { TopicNames } from './topics/names.js';

export interface KafkaOptions
  extends Pick<TcpServerOptions, 'trust' | 'directSockets'>,
    Pick<ListenerOptions, 'connectionLimit'> {
  readonly coordinator: Coordinator;
  readonly format: FormatGate;
  /** The main thread's. */
  readonly acceptor: Acceptor;
}

export interface KafkaListener extends Listener {
  /** Of the groups that this node coordinates. */
  groupLags(): Promise<KafkaGroupLag[]>;
}

export async function listenKafka(options: KafkaOptions): Promise<KafkaListener> {
  const { coordinator, acceptor, format } = options;
  const { view } = coordinator;
  const { config, logger } = view;
  const { memory, buffers, limits } = acceptor;
  const names = new TopicNames(view);
  const brokers = new Brokers(view);
  const parts = { view, names, brokers, admin: new TopicAdmin(coordinator, names) };
  const groups = new Groups(view, brokers, buffers);
  const groupParts = {
    view,
    names,
    brokers,
    groups,
    access: new GroupAccess(names),
    index: new OffsetIndex(view),
  };
  const handlers = [
    ...saslHandlers(coordinator),
    ...metadataHandlers(parts),
    ...topicHandlers(parts),
    ...membershipHandlers(groupParts),
    ...offsetHandlers(groupParts),
    ...groupAdminHandlers(groupParts),
    ...dataHandlers({ view, topics: names, memory, buffers, format }),
  ];
  handlers.push(versionsHandler(handlers.map(({ api }) => api)));
  const service: KafkaService = {
    logger,
    handlers: new Map(handlers.map((handler) => [handler.api.key, handler])),
    connect: (peer) => new Session(view, peer),
  };
  const server = await createTcpServer({
    ...options,
    logger,
    limits,
    accept: (channel, origin) =>
      acceptor.admit(
        channel,
        origin,
        (refusal) => new KafkaConnection(acceptor, service, channel, origin, refusal),
      ),
  });
  const { anonymous_user: anonymous, address } = config.values.kafka;
  if (anonymous && !isLoopback(address.host))
    logger.warn(
      `Whoever reaches ${formatAddress(address)} acts as ${JSON.stringify(anonymous)}, by kafka.anonymous_user.`,
    );
  await groups.catchUp();
  const listener = await listen(server, 'kafka', { ...options, logger, ...address });
  brokers.port = listener.address.port;
  return {
    ...listener,
    groupLags: offerGroupLags(coordinator, groupParts),
    close() {
      groups.close();
      listener.close();
    },
  };
}
