export type { InPartition, InTopic } from '../protocol/commands.js';
export { BrokerError, type StatusName as BrokerErrorCode } from '../protocol/errors.js';
export type * from '../protocol/records.js';
export type { TypedValue } from '../protocol/typed-values.js';
export {
  Client,
  type ClientOptions,
  connect,
  type PublisherOptions,
  type SubscriberOptions,
} from './client.js';
export type {
  NamedUpdate,
  NewStream,
  NewToken,
  NewTopic,
  NewUser,
  SnapshotRequest,
  TopicUpdate,
  UserUpdate,
} from './commands/admin-commands.js';
export type { OptionsToSet } from './commands/declared-calls.js';
export type {
  Fetched,
  FetchRequest,
  OffsetTarget,
  PollRequest,
  PollStart,
  SendTarget,
} from './commands/message-calls.js';
export type { PermissionsToSet } from './commands/permissions.js';
export type { CallOptions } from './connection/call.js';
export { Connection, type Session } from './connection/connection.js';
export type { ConnectionOptions, ReconnectOptions } from './connection/options.js';
export type { TlsOptions } from './connection/tls.js';
export type { Consumer } from './consumer/consumer.js';
export type { Handler, HandlerOptions } from './consumer/handler.js';
export type { Jump } from './consumer/jumps.js';
export type { Message } from './consumer/message.js';
export type { CommitMode, ConsumerOptions, ConsumerStart } from './consumer/options.js';
export { ClientError, type ClientErrorCode } from './errors.js';
export {
  Batch,
  BatchBuilder,
  type BatchStamp,
  type Idempotence,
  type OutgoingMessage,
  type OutgoingTombstone,
  type Payload,
} from './messages/batch.js';
export { type Codec, type CodecOptions, codecs } from './messages/codecs.js';
export type { MessageCursor } from './messages/cursor.js';
export type { Compression } from './messages/envelope.js';
export {
  encodeHeaders,
  type Headers,
  type HeadersToSend,
  type HeaderValue,
  type TypedHeader,
} from './messages/headers.js';
export type { Key } from './messages/keys.js';
export type { Polled } from './messages/polled.js';
export type { PolledMessage } from './messages/polled-message.js';
export type { Receipt } from './producer/lane.js';
export type { DeleteOptions, Producer, ProducerOptions, SendOptions } from './producer/producer.js';
export type { Replier, ReplierOptions, RequestHandler } from './rpc/replier.js';
export type { RequestOptions, Requestor, RequestorOptions } from './rpc/requestor.js';
export type { TableOptions } from './table/options.js';
export type { TableKey } from './table/row-ids.js';
export type { Table, TableListener } from './table/table.js';
