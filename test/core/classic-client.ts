import { once } from 'node:events';
import { connect } from 'node:net';
import { onTestFinished } from 'vitest';
import { Reader } from '../../dist/protocol/codec/reader.js';
import { Writer } from '../../dist/protocol/codec/writer.js';
import { layoutsOf } from '../../dist/protocol/command-layouts.js';
import { Dialects } from '../../dist/protocol/dialects.js';
import { statusName } from '../../dist/protocol/errors.js';
import { Code } from '../../dist/protocol/frames.js';
import { classicLogin } from '../../dist/protocol/login.js';
import { writeOffsetCommand, writePoll } from '../../dist/protocol/message-commands.js';

const dialect = Dialects['0.8'];

function layoutOf(kind) {
  if (kind === 'login') return { code: Code.login, request: classicLogin };
  if (kind === 'poll') {
    return {
      code: Code.poll,
      request: { write: (writer, command) => writePoll(writer, command, false) },
      reply: { read: (reader) => ({ partitionId: reader.u32(), newest: reader.u64(), count: reader.u32() }) },
    };
  }
  if (!kind.endsWith('Offset')) return layoutsOf(dialect).byKind.get(kind);
  return {
    code: Code[kind],
    request: { write: (writer, command) => writeOffsetCommand(writer, dialect, command) },
  };
}

/** Speaks as Iggy 0.8's clients do, one command at a time. A poll's messages are counted, not decoded. */
export async function classicClient(port, credentials) {
  const socket = connect(port, '127.0.0.1');
  onTestFinished(() => socket.destroy());
  const chunks = socket[Symbol.asyncIterator]();
  await once(socket, 'connect');

  async function run(kind, fields = {}, surplus = Buffer.alloc(0)) {
    const { code, request, reply } = layoutOf(kind);
    const writer = new Writer();
    const lengthAt = writer.reserve(4);
    writer.u32(code);
    request.write(writer, { kind, ...fields });
    writer.raw(surplus);
    writer.closeLength(lengthAt);
    socket.write(writer.written());

    let bytes = Buffer.alloc(0);
    while (bytes.length < 8 || bytes.length < 8 + bytes.readUInt32LE(4)) {
      const { value, done } = await chunks.next();
      if (done) throw new Error('The broker closed the connection.');
      bytes = Buffer.concat([bytes, value]);
    }
    const status = bytes.readUInt32LE(0);
    if (status !== 0) throw Object.assign(new Error(`Status ${status}`), { code: statusName(status) });
    return reply?.read(new Reader().over(bytes, 8));
  }

  if (credentials) await run('login', { ...credentials, version: '0.10.0', context: '' });
  return { run, knows: (kind) => layoutOf(kind) !== undefined };
}
