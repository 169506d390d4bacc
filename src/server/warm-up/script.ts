/** The requests of one connection of the warm-up, encoded in advance so that playing them costs little. */
import { BatchBuilder } from '../../client/messages/batch.js';
import type { Credentials } from '../../core/users/root.js';
import { ClassicFrame, ClassicIndexEntry } from '../../kernel/layouts.js';
import { Writer } from '../../protocol/codec/writer.js';
import { type CommandLayout, layoutsOf } from '../../protocol/command-layouts.js';
import type { Command, PollStrategy } from '../../protocol/commands.js';
import { type Dialect, isClassic } from '../../protocol/dialects.js';
import { Code, FrameType, Header, Operation, RequestHeader } from '../../protocol/frames.js';
import { classicLogin, clientVersion, writeCredentials } from '../../protocol/login.js';
import { writePoll, writeSendMetadata } from '../../protocol/message-commands.js';
import { NO_CONTEXT } from '../../protocol/records.js';
import { GALGO_SDK_NAME, ProtocolVersion } from '../../protocol/releases.js';

export const NAME = 'warm-up';

function frame(dialect: Dialect, operation: number, code: number, write: (writer: Writer) => void): Buffer {
  const writer = new Writer();
  if (isClassic(dialect)) {
    const lengthAt = writer.reserve(4);
    writer.u32(code);
    write(writer);
    writer.closeLength(lengthAt);
  } else {
    writer.zeros(Header.sizeBytes);
    write(writer);
    writer.view.setUint32(Header.frameBytesAt, writer.at, true);
    writer.view.setUint8(Header.typeAt, FrameType.request);
    writer.view.setUint8(RequestHeader.operationAt, operation);
    writer.view.setUint32(RequestHeader.codeAt, code, true);
  }
  return writer.written();
}

export function declared(dialect: Dialect, command: Command): Buffer {
  const { operation, code, request } = layoutsOf(dialect).byKind.get(command.kind) as CommandLayout;
  return frame(dialect, operation, code, (writer) => request.write(writer, command));
}

export function login(dialect: Dialect, { username, password }: Credentials): Buffer {
  return frame(dialect, Operation.register, Code.login, (writer) => {
    if (isClassic(dialect))
      return classicLogin.write(writer, { username, password, version: '', context: '' });
    const protocolVersion = dialect.native ? ProtocolVersion.current : ProtocolVersion.oldest;
    clientVersion.write(writer, { protocolVersion, sdkName: GALGO_SDK_NAME, sdkVersion: NAME });
    writeCredentials(writer, dialect, { kind: 'login', username, password });
  });
}

function writeMessages(writer: Writer, dialect: Dialect, count: number, payloadBytes: number): void {
  if (isClassic(dialect)) {
    const messageBytes = ClassicFrame.sizeBytes + payloadBytes;
    const indexAt = writer.zeros(count * ClassicIndexEntry.sizeBytes);
    const firstAt = writer.zeros(count * messageBytes);
    for (let index = 0; index < count; index++) {
      writer.view.setUint32(
        indexAt + index * ClassicIndexEntry.sizeBytes + ClassicIndexEntry.endAt,
        (index + 1) * messageBytes,
        true,
      );
      writer.view.setUint32(firstAt + index * messageBytes + ClassicFrame.payloadBytesAt, payloadBytes, true);
    }
  } else {
    const builder = new BatchBuilder();
    for (let index = 0; index < count; index++) builder.add(new Uint8Array(payloadBytes));
    writer.raw(builder.seal().bytes);
  }
}

/**
 * Sends, and then polls in sequence, scattered, and at the end of the partition. Only a partition's first script
 * has large sends: once it is being read they would go into the cache, whose pages then stay resident.
 */
export function script(dialect: Dialect, partitionId: number, isFirst: boolean): Buffer[] {
  const named = { stream: NAME, topic: NAME };
  const byId = { stream: 0, topic: 0 };
  const send = (count: number, payloadBytes: number, names = named as typeof named | typeof byId) =>
    frame(dialect, Operation.send, Code.send, (writer) => {
      writeSendMetadata(writer, {
        kind: 'send',
        ...names,
        partitioning: 'partition',
        partitionId,
        key: undefined,
        idempotent: false,
        context: NO_CONTEXT,
        messages: { format: dialect.format, count, startAt: 0, endAt: 0 },
      });
      writeMessages(writer, dialect, count, payloadBytes);
    });
  const poll = (strategy: PollStrategy, value: number, count: number) =>
    frame(dialect, Operation.byCode, dialect.native ? Code.heldPoll : Code.poll, (writer) => {
      const command = {
        kind: 'poll',
        ...named,
        consumerKind: 'consumer',
        consumer: 0,
        partitionId,
        rotate: false,
        notOwned: 'error',
        strategy,
        value,
        count,
        maxBytes: Infinity,
        waitMs: 0,
        minCount: 1,
        autoCommit: strategy === 'next',
        format: dialect.format,
        context: NO_CONTEXT,
      } as const;
      writePoll(writer, command, dialect.native);
    });
  const times = (count: number, make: (index: number) => Buffer) =>
    Array.from({ length: count }, (_, index) => make(index));

  return [
    declared(dialect, { kind: 'ping' }),
    declared(dialect, { kind: 'getStream', stream: NAME }),
    declared(dialect, { kind: 'getTopic', ...named }),
    ...Array<Buffer>(120).fill(send(1, 1)),
    ...(isFirst ? [...Array<Buffer>(2).fill(send(140, 1000)), ...Array<Buffer>(4).fill(send(100, 100))] : []),
    send(10, 10, byId),
    ...times(120, (index) => poll('offset', index, 1)),
    ...times(2, (index) => poll('offset', 120 + index * 140, 140)),
    ...times(4, (index) => poll('offset', 400 + index * 100, 100)),
    ...times(120, (index) => poll('offset', 119 - index, 1)),
    ...times(4, () => poll('next', 0, 100)),
    ...times(4, () => poll('last', 0, 10)),
    poll('offset', 2 ** 30, 1),
  ];
}
