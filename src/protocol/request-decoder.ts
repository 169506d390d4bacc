import { readU64 } from '../base/integers.js';
import { FrameFormat } from '../kernel/layouts.js';
import { name, struct, u32 } from './codec/codec.js';
import { malformed, Reader } from './codec/reader.js';
import { type CommandLayout, layoutsOf } from './command-layouts.js';
import type { Command, PartitionContext } from './commands.js';
import { type Dialect, Dialects, isClassic } from './dialects.js';
import { BrokerError } from './errors.js';
import { readFetch } from './fetch.js';
import { ClassicFrame, Code, Header, Operation, RequestHeader } from './frames.js';
import { classicFrameBytes, headedFrameBytes, startsClassic } from './framing.js';
import { classicLogin, clientVersion, readCredentials } from './login.js';
import { readOffsetCommand, readPoll, readSend } from './message-commands.js';
import { NO_CONTEXT } from './records.js';
import { dialectOfLogin, dialectOfRegistration, ProtocolVersion } from './releases.js';
import { WireRequest } from './wire-request.js';

const classicLoginReply = struct({ userId: u32 });

/** Iggy has these, but they do nothing here. */
const UNAVAILABLE_CODES: Readonly<Record<number, readonly number[]>> = {
  9: [Code.flush],
  10: [Code.getMetadataChanges],
};

function readDeclared(reader: Reader, request: WireRequest, layout: CommandLayout): Command {
  request.reply = layout.reply;
  const command = layout.request.read(reader);
  // Iggy ignores what follows a command, and its Node SDK puts a count after a topic's deletion.
  // After a creation it means the layout of Iggy 0.5, which must not be misread.
  if (!layout.kind.startsWith('create')) reader.skip(reader.remainingBytes);
  return command;
}

/** Turns one connection's frames into requests, learning its dialect on the way. */
export class RequestDecoder {
  readonly #reader = new Reader();
  /** Until the first frame says otherwise, this is the classic dialect that the listener assumes. */
  dialect: Dialect;
  framingKnown = false;
  protocolVersion: number = ProtocolVersion.oldest;
  /** The highest catalog commit that the client has said it knows of. */
  clientCommit = 0;
  #classicCount = 0;
  #hasRegistered = false;
  /** Go's SDKs for Iggy 0.6 and 0.7 name none, nor does a login with a token. */
  #namedVersion = false;

  constructor(classicDialect: Dialect) {
    this.dialect = classicDialect;
  }

  frameBytes(bytes: Buffer, at: number, available: number): number {
    if (!this.framingKnown) {
      if (available < 4) return 0;
      if (!startsClassic(bytes, at)) this.dialect = Dialects['0.9'];
      this.framingKnown = true;
    }
    const view = this.#reader.over(bytes, at, at + available).view;
    return isClassic(this.dialect)
      ? classicFrameBytes(view, at, available)
      : headedFrameBytes(view, at, available);
  }

  decode(bytes: Buffer, at: number, end: number): WireRequest {
    const request = new WireRequest(this.dialect);
    try {
      if (!this.framingKnown) this.frameBytes(bytes, at, end - at);
      const reader = this.#reader.over(bytes, at, end);
      const command = isClassic(this.dialect)
        ? this.#classic(reader, request)
        : this.#headed(reader, request);
      reader.expectEnd();
      if (command === undefined) request.cancels = request.number;
      else request.command = command;
    } catch (error) {
      request.error =
        error instanceof BrokerError
          ? error
          : new BrokerError('internal', 'Decoding failed.', { cause: error });
      request.fatal ||= request.error.code === 'incompatibleProtocolVersion';
      // Until it registers a client's release is unknown, so its command may well exist.
      if (!isClassic(this.dialect) && !this.#hasRegistered && !request.fatal) {
        request.error = new BrokerError('unauthenticated', 'Log in first.');
      }
    }
    request.dialect = this.dialect;
    return request;
  }

  #classic(reader: Reader, request: WireRequest): Command | undefined {
    request.number = ++this.#classicCount;
    reader.skip(ClassicFrame.codeAt);
    const code = reader.u32();
    if (code === Code.loginWithToken) {
      request.reply = classicLoginReply;
      return { kind: 'loginWithToken', token: name.read(reader) };
    }
    if (code === Code.login) {
      const { username, password, version = '', context = '' } = classicLogin.read(reader);
      this.#namedVersion = version !== '';
      this.dialect = dialectOfLogin(version, context) ?? this.dialect;
      request.reply = classicLoginReply;
      return { kind: 'login', username, password };
    }
    const command = this.#byCode(reader, request, code, NO_CONTEXT);
    // A client reads messages in the layout that it writes them in, whatever its login suggested.
    if (command?.kind === 'send' && command.messages.format !== this.dialect.format) {
      this.dialect = command.messages.format === FrameFormat.legacy ? Dialects['0.6'] : Dialects['0.8'];
    }
    const isOffset = command?.kind === 'storeOffset' || command?.kind === 'getOffset';
    const mayBeOlder = this.dialect.release < 8 || !this.#namedVersion;
    return isOffset && mayBeOlder ? { ...command, allowsEmptyPartition: true } : command;
  }

  #headed(reader: Reader, request: WireRequest): Command | undefined {
    const view = reader.view;
    const at = reader.skip(Header.sizeBytes);
    request.readHeader(view, at);
    const dialect = this.dialect;
    const context = dialect.release < 10 ? NO_CONTEXT : this.#context(view, at);
    switch (request.operation) {
      case Operation.send:
        return readSend(reader, dialect, context);
      case Operation.byCode:
        return this.#byCode(reader, request, view.getUint32(at + RequestHeader.codeAt, true), context);
      case Operation.storeOffset:
        return readOffsetCommand(reader, dialect, context, 'storeOffset');
      case Operation.deleteOffset:
        return readOffsetCommand(reader, dialect, context, 'deleteOffset');
      case Operation.register:
        return this.#register(reader, request);
    }
    const layout = layoutsOf(dialect).byOperation.get(request.operation);
    if (!layout) throw new BrokerError('invalidCommand', `There is no operation ${request.operation}.`);
    return readDeclared(reader, request, layout);
  }

  #context(view: DataView, at: number): PartitionContext {
    const incarnation = readU64(view, at + RequestHeader.incarnationAt);
    const ownerGeneration = readU64(view, at + RequestHeader.ownerGenerationAt);
    const metadataCommit = readU64(view, at + RequestHeader.metadataCommitAt);
    if (metadataCommit > this.clientCommit) this.clientCommit = metadataCommit;
    return { incarnation, ownerGeneration, metadataCommit };
  }

  #register(reader: Reader, request: WireRequest): Command {
    request.fatal = true;
    const { protocolVersion, sdkName, sdkVersion } = clientVersion.read(reader);
    this.dialect = dialectOfRegistration(protocolVersion, sdkName, sdkVersion);
    this.protocolVersion = protocolVersion;
    const command = readCredentials(reader, this.dialect);
    reader.expectEnd();
    request.fatal = false;
    this.#hasRegistered = true;
    return command;
  }

  /** Undefined is a cancel. */
  #byCode(
    reader: Reader,
    request: WireRequest,
    code: number,
    context: PartitionContext,
  ): Command | undefined {
    const dialect = this.dialect;
    switch (code) {
      case Code.poll:
        return readPoll(reader, dialect, context, false);
      case Code.send:
        return readSend(reader, dialect, context);
      case Code.getOffset:
        return readOffsetCommand(reader, dialect, context, 'getOffset');
      case Code.storeOffset:
        return readOffsetCommand(reader, dialect, context, 'storeOffset');
      case Code.deleteOffset:
        return readOffsetCommand(reader, dialect, context, 'deleteOffset');
    }
    if (dialect.release >= 10) {
      if (code === Code.heldPoll) return readPoll(reader, dialect, context, true);
      if (code === Code.fetch) return readFetch(reader, dialect, context);
      if (code === Code.cancel) return undefined;
    } else if (dialect.release === 9 && code === Code.pollOnPrimary) {
      return readPoll(reader, dialect, context, false);
    }
    const layout = layoutsOf(dialect).byCode.get(code);
    if (!layout) throw this.#refusal(request, code);
    const command = readDeclared(reader, request, layout);
    const isGroupLookup = command.kind === 'getGroup' || command.kind === 'getGroups';
    return isGroupLookup && dialect.release === 9 ? { ...command, refusesMissingTopic: true } : command;
  }

  #refusal(request: WireRequest, code: number): BrokerError {
    if (!isClassic(this.dialect) && code === Code.bindSession) {
      return new BrokerError('unauthenticated', 'A session ends with its connection; log in again.');
    }
    if (code === Code.login || code === Code.loginWithToken) {
      request.fatal = true;
      return malformed('From Iggy 0.9 on, a client logs in by registering.');
    }
    return UNAVAILABLE_CODES[this.dialect.release]?.includes(code)
      ? new BrokerError('featureUnavailable', `Command ${code} is not available.`)
      : new BrokerError('invalidCommand', `There is no command ${code}.`);
  }
}
