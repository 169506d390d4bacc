import type { Logger } from '../base/logger.js';
import type { Peer } from '../core/service.js';
import type { Channel } from '../net/channel.js';
import { type ConnectionHost, LINGER_MS, ServerConnection } from '../net/connection.js';
import type { Origin } from '../net/listener.js';
import { BrokerError } from '../protocol/errors.js';
import { type CallOwner, RequestCall } from './call.js';
import type { Handler } from './handler.js';
import type { Session } from './login/session.js';
import type { ReplyOf } from './wire/api.js';
import { ApiVersions, SaslAuthenticate, SaslHandshake } from './wire/broker-apis.js';
import { Produce } from './wire/data-apis.js';
import { ErrorCode, KafkaError, type Refusal, refusalOf, refuse } from './wire/errors.js';
import { NO_BYTES } from './wire/fields.js';
import { decodeRequest, encodeBareToken, frameBytesAt, RequestHeader } from './wire/frames.js';

/** Mistakes in a client's code or settings, whose reason not every client shows. */
const WORTH_A_WARNING = new Set<number>([
  ErrorCode.invalidRequest,
  ErrorCode.transactionalIdAuthorizationFailed,
]);
/** Only a Produce may be larger, and only from a user who may write. */
const MAX_OTHER_FRAME_BYTES = 4 * 1024 * 1024;
/** So 64 may be under way, where clients keep five. */
const PIPELINED_WEIGHT = 16;
const BEFORE_LOGIN = new Set([ApiVersions.key, SaslHandshake.key, SaslAuthenticate.key]);

export interface KafkaService {
  readonly logger: Logger;
  /** By their APIs' keys. */
  readonly handlers: ReadonlyMap<number, Handler>;
  connect(peer: Peer): Session;
}

/** A SaslAuthenticate with no header, whose failure only the connection's end can tell. */
class BareTokenCall extends RequestCall {
  protected override encode(reply: ReplyOf<typeof SaslAuthenticate>): Uint8Array[] {
    return this.refusal ? [] : encodeBareToken(reply.token ?? NO_BYTES);
  }
}

/** One client of Kafka's protocol: frames become calls of handlers, and their outcomes replies, in order. */
export class KafkaConnection extends ServerConnection<RequestCall> implements CallOwner {
  readonly session: Session;
  readonly #service: KafkaService;
  /** Set if the broker has no room for this connection. */
  readonly #refusal: BrokerError | undefined;

  constructor(
    host: ConnectionHost,
    service: KafkaService,
    channel: Channel,
    origin: Origin,
    refusal: BrokerError | undefined,
  ) {
    super(host, channel);
    this.#service = service;
    this.#refusal = refusal;
    const evict = (error: Error) => this.evict(error as BrokerError);
    this.session = service.connect({ ...origin, address: channel.address, evict });
  }

  get loggedIn(): boolean {
    return this.session.client.user !== undefined;
  }

  protected get repliesInOrder(): boolean {
    return true;
  }

  frameBytes(at: number, available: number): number {
    const { bytes } = this.host.memory.kernel;
    const isToken = this.session.takesBareTokens;
    if (available < (isToken ? RequestHeader.keyAt : RequestHeader.versionAt)) return 0;
    try {
      if (this.#refusal) throw this.#refusal;
      const frameBytes = frameBytesAt(bytes, at, isToken ? RequestHeader.keyAt : RequestHeader.sizeBytes);
      this.#checkFrame(
        isToken ? SaslAuthenticate.key : bytes.readInt16BE(at + RequestHeader.keyAt),
        frameBytes,
      );
      return frameBytes;
    } catch (error) {
      if (!(error instanceof BrokerError)) throw error;
      this.evict(error);
      return -1;
    }
  }

  /** Kafka has no reply that can be written without reading the request, so these end the connection. */
  #checkFrame(key: number, frameBytes: number): void {
    const { limits } = this.host;
    if (!this.loggedIn && !BEFORE_LOGIN.has(key))
      throw new BrokerError('unauthenticated', this.session.whyNobody);
    let maxBytes = this.loggedIn ? limits.maxFrameBytes : limits.maxBytesBeforeLogin;
    if (key !== Produce.key || !this.session.client.mayWrite)
      maxBytes = Math.min(maxBytes, MAX_OTHER_FRAME_BYTES);
    if (frameBytes <= maxBytes) return;
    throw new BrokerError(
      'tooBigMessagePayload',
      `A frame of ${frameBytes} bytes is over the limit of ${maxBytes}.`,
    );
  }

  frame(at: number, frameBytes: number): void {
    const { memory } = this.host;
    const { bytes } = memory.kernel;
    if (this.session.takesBareTokens) {
      this.#bareToken(at, frameBytes);
      return;
    }
    const key = bytes.readInt16BE(at + RequestHeader.keyAt);
    const version = bytes.readInt16BE(at + RequestHeader.versionAt);
    const correlationId = bytes.readInt32BE(at + RequestHeader.correlationIdAt);
    const handler = this.#service.handlers.get(key);
    if (handler === undefined || version < 0 || version > handler.api.versions[1]) {
      memory.freeFrame(at, frameBytes);
      this.#refuseUnknown(key, version, correlationId);
      return;
    }
    const { api, isPipelined } = handler;
    const { clientId, request, fault } = decodeRequest(api, version, bytes, at, at + frameBytes);
    const call = new RequestCall(this, { api, version, correlationId, clientId, request });
    if (isPipelined) {
      call.frameAt = at;
      call.frameBytes = frameBytes;
    } else {
      memory.freeFrame(at, frameBytes);
    }
    this.#run(handler, call, fault);
  }

  #bareToken(at: number, frameBytes: number): void {
    const { memory } = this.host;
    const request = {
      token: Buffer.from(memory.kernel.bytes.subarray(at + RequestHeader.keyAt, at + frameBytes)),
    };
    memory.freeFrame(at, frameBytes);
    const handler = this.#service.handlers.get(SaslAuthenticate.key) as Handler;
    this.#run(
      handler,
      new BareTokenCall(this, { api: handler.api, version: 0, correlationId: 0, clientId: '', request }),
    );
  }

  #run(handler: Handler, call: RequestCall, fault?: string): void {
    const { api, isPipelined } = handler;
    this.begin(call, isPipelined ? PIPELINED_WEIGHT : 1);
    try {
      if (fault !== undefined) refuse('invalidRequest', fault);
      if (call.version < api.versions[0])
        refuse('unsupportedVersion', `${api.name} is served from version ${api.versions[0]}.`);
      handler.start(call.asked.request, call);
    } catch (error) {
      if (call.isDone) throw error;
      call.fail(error);
    }
    this.started(call, !isPipelined);
  }

  #refuseUnknown(key: number, version: number, correlationId: number): void {
    if (key !== ApiVersions.key) {
      const name = this.#service.handlers.get(key)?.api.name ?? `the request with key ${key}`;
      const message = `Version ${version} of ${name} is not among those that ApiVersions offers.`;
      this.evict(new BrokerError('invalidCommand', message));
      return;
    }
    const call = new RequestCall(this, {
      api: ApiVersions,
      version: 0,
      correlationId,
      clientId: '',
      request: {},
    });
    const [minVersion, maxVersion] = ApiVersions.versions;
    this.begin(call, 1);
    call.succeed({ errorCode: ErrorCode.unsupportedVersion, apis: [{ key, minVersion, maxVersion }] });
  }

  refusalFor(error: unknown): Refusal {
    if (!(error instanceof KafkaError || error instanceof BrokerError))
      this.#service.logger.error({ err: error }, "One of Kafka's requests failed unexpectedly.");
    return refusalOf(error);
  }

  protected writeReply(call: RequestCall): void {
    call.writeReply(this.writer);
    const { refusal, endsConnection, asked } = call;
    if (refusal) {
      const isNews = endsConnection || WORTH_A_WARNING.has(refusal.errorCode);
      this.host.log(
        isNews ? 'warn' : 'debug',
        this.channel.address,
        `Refused ${asked.api.name}: ${refusal.errorMessage}`,
      );
    }
    if (endsConnection) this.finish(LINGER_MS);
  }

  protected closeClient(): void {
    this.session.close();
  }
}
