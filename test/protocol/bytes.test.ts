import { describe, expect, test } from 'vitest';
import { layoutsOf } from '../../dist/protocol/command-layouts.js';
import { NO_MESSAGES, NO_PARTITION } from '../../dist/protocol/commands.js';
import { Dialects } from '../../dist/protocol/dialects.js';
import { BrokerError } from '../../dist/protocol/errors.js';
import { POLL_HEADROOM_BYTES } from '../../dist/protocol/message-data.js';
import {
  CLIENT_ID,
  headed,
  join,
  loginFrame,
  name,
  RELEASES,
  REQUEST_CHECKSUM,
  requestFrame,
  sized,
  u32,
  u64,
} from '../support/frames.js';
import { CONTEXT, samplesOf } from '../support/frames-samples.js';
import { decode, hex, loggedInWire, newWire } from './wire.js';

const WITHOUT_RESULT_SECTION = [2, 3, 138, 160];

function replyFrame(dialect, { operation, context, number = 77 }, payload, { status = 0, commit } = {}) {
  if (RELEASES[dialect] < 9) return join(u32(status), sized(payload));
  const fields = {
    128: REQUEST_CHECKSUM,
    160: CLIENT_ID,
    200: u64(number),
    208: operation,
    216: u32(status),
  };
  const written = commit ? { 176: u64(commit), 184: u64(commit), 220: RELEASES[dialect] < 10 ? 0 : 1 } : {};
  const section = status !== 0 || WITHOUT_RESULT_SECTION.includes(operation) ? [] : u32(0);
  return headed(8, { ...fields, ...written, 224: u64(context?.[0] ?? 0) }, [section, payload]);
}

/** Messages as a shard lends them, among other clients' bytes. */
function lent(text) {
  const bytes = Buffer.alloc(1024, 0xee);
  const endAt = POLL_HEADROOM_BYTES + bytes.write(text, POLL_HEADROOM_BYTES);
  return {
    ...NO_MESSAGES,
    count: 2,
    currentOffset: 9,
    nextOffset: 7,
    bytes,
    startAt: POLL_HEADROOM_BYTES,
    endAt,
  };
}

describe.each(Object.keys(RELEASES))('dialect %s', (dialect) => {
  const release = RELEASES[dialect];
  const samples = samplesOf(dialect);
  const ask = (kind) => {
    const sample = samples.find((known) => known.kind === kind);
    const wire = loggedInWire(dialect);
    return { sample, wire, request: decode(wire, requestFrame(dialect, sample, sample.request.bytes)) };
  };

  test('the samples cover every command in the table', () => {
    expect(samples.map(({ kind }) => kind)).toEqual(
      expect.arrayContaining([...layoutsOf(Dialects[dialect]).byKind.keys()]),
    );
  });

  test.each(samples)('$kind ($code) is read and answered byte for byte', (sample) => {
    const wire = loggedInWire(dialect);
    const request = decode(wire, requestFrame(dialect, sample, sample.request.bytes));
    expect(request.error).toBeUndefined();
    expect(request.command).toMatchObject({ kind: sample.kind, ...sample.request.value });
    if (sample.kind === 'poll' || sample.kind === 'fetch') return;

    const reply = Buffer.from(wire.encodeReply(request, sample.reply.value));
    const isWrite = release >= 9 && sample.operation !== 2;
    const commit = isWrite ? reply.readBigUInt64LE(184) : undefined;
    expect(commit).not.toBe(0n);
    expect(hex(reply)).toBe(hex(replyFrame(dialect, sample, sample.reply.bytes, { commit })));
  });

  test.each(['getStream', 'getTopic', 'getUser', 'getGroup', 'getClient', 'getOffset'])(
    '%s of something missing succeeds with an empty body',
    (kind) => {
      const { sample, wire, request } = ask(kind);
      expect(hex(wire.encodeReply(request, undefined))).toBe(hex(replyFrame(dialect, sample, [])));
    },
  );

  test("a poll's reply has none of the bytes that lay around its messages", () => {
    const { sample, wire, request } = ask('poll');
    const reply = wire.encodePollReply(request, { partitionId: 2, context: CONTEXT, messages: lent('data') });
    const payload = [u32(2), u64(9), u32(2), (sample.context ?? []).map(u64), 'data'];
    expect(hex(reply)).toBe(hex(replyFrame(dialect, sample, payload)));
  });

  test('a member that owns nothing gets the marker only where clients know it', () => {
    const { sample, wire, request } = ask('poll');
    const reply = wire.encodePollReply(request, {
      partitionId: NO_PARTITION,
      context: CONTEXT,
      messages: NO_MESSAGES,
    });
    const payload = [u32(release < 9 ? 0 : 0xffffffff), u64(0), u32(0), (sample.context ?? []).map(u64)];
    expect(hex(reply)).toBe(hex(replyFrame(dialect, sample, payload)));
  });

  test("an error has a number that the release knows, and words only for Galgo's client", () => {
    const { sample, wire, request } = ask('storeOffset');
    const reply = wire.encodeError(request, new BrokerError('partitionNotOwned', 'Not yours.'));
    const status = release < 9 ? 5006 : 5009;
    expect(hex(reply)).toBe(
      hex(replyFrame(dialect, sample, dialect === 'galgo' ? 'Not yours.' : [], { status })),
    );
  });

  test('a login is answered with the user, and from 0.9 with the session and versions', () => {
    const wire = newWire();
    const request = decode(wire, loginFrame(dialect));
    expect(request.command).toEqual({ kind: 'login', username: 'iggy', password: 'secret' });
    expect(wire.repliesInOrder).toBe(release < 9);
    const rest = release < 9 ? [] : [u64(2 ** 42), u32(release === 9 ? 11264 : 12288), name('1.2.3')];
    const expected = replyFrame(dialect, { operation: 1, number: 0 }, [u32(4), rest], { commit: 2 });
    expect(hex(wire.encodeReply(request, { userId: 4, session: 2 ** 42 }))).toBe(hex(expected));
  });

  test('a token logs in', () => {
    const frame =
      release < 9 ? requestFrame(dialect, { code: 44 }, name('t0k')) : loginFrame(dialect, name('t0k'));
    expect(decode(newWire(), frame).command).toEqual({ kind: 'loginWithToken', token: 't0k' });
  });

  test('an unknown code is error 3, and the connection stays', () => {
    const request = decode(loggedInWire(dialect), requestFrame(dialect, { code: 60_000 }));
    expect([request.error.status, request.fatal]).toEqual([3, false]);
  });

  if (release < 10) return;

  test("a fetch's reply lists its sections, and then their messages", () => {
    const { sample, wire, request } = ask('fetch');
    const error = new BrokerError('staleIncarnation', '');
    const chunks = wire.encodeFetchReply(request, [
      { partitionId: 1, context: CONTEXT, messages: NO_MESSAGES, error },
      { partitionId: 2, context: CONTEXT, messages: lent('data') },
    ]);
    const context = sample.context.map(u64);
    const failed = [u32(1), u32(87), u64(0), u32(0), context, u64(0), u32(0)];
    const read = [u32(2), u32(0), u64(9), u32(2), context, u64(7), u32(4)];
    expect(hex(join(chunks))).toBe(hex(replyFrame(dialect, sample, [u32(2), failed, read, 'data'])));
  });

  test('a cancel names the request by its number', () => {
    expect(decode(loggedInWire(dialect), requestFrame(dialect, { code: 108, number: 41 })).cancels).toBe(41);
  });
});

test('wrong credentials in 0.9 are an eviction with reason 9', () => {
  const wire = newWire();
  const request = decode(wire, loginFrame('0.9'));
  const error = new BrokerError('invalidCredentials', 'No.');
  expect(hex(wire.encodeError(request, error))).toBe(hex(headed(13, { 128: CLIENT_ID, 255: 9 }, [])));
  expect(wire.errorEndsConnection(request, error)).toBe(true);
});
