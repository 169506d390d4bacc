import { expect, test } from 'vitest';
import { BrokerError } from '../../dist/protocol/errors.js';
import { Format, formatOf, id, join, name, requestFrame, sized, u32, u64, zeros } from '../support/frames.js';
import { samplesOf } from '../support/frames-samples.js';
import { decode, loggedInWire, newWire } from './wire.js';

const classicLogin = (version, context) =>
  requestFrame('0.8', { code: 38 }, [name('iggy'), name('pw1'), sized(version), sized(context)]);
const registration = (version) =>
  requestFrame('0.9', { operation: 1 }, [
    u32(version),
    name('rust'),
    name('9.9'),
    zeros(32),
    name('t'),
    u32(0),
  ]);

function ask(wire, dialect, kind) {
  const sample = samplesOf(dialect).find((known) => known.kind === kind);
  return decode(wire, requestFrame(dialect, sample, sample.request.bytes));
}

test.each([
  ['0.8.2', '', '0.8', Format.legacy],
  ['0.9.0', '', '0.6', Format.classic],
  ['0.10.0', '', '0.6', Format.classic],
  ['0.6.30', 'java-sdk', '0.8', Format.legacy],
  ['iggy-java-sdk/0.7.0', '', '0.6', Format.classic],
  ['0.8.0', 'csharp-sdk', '0.6', Format.classic],
])('the login "%s" "%s" overrules a listener set to %s', (version, context, listener, format) => {
  const wire = newWire(listener);
  decode(wire, classicLogin(version, context));
  expect(ask(wire, '0.8', 'poll').command.format).toBe(format);
});

test.each([
  ['0.8.0', ''],
  ['0.5.0', 'csharp-sdk'],
  ['', ''],
])('after the login "%s" "%s" the listener decides, until a send does', (version, context) => {
  for (const [listener, sender] of [
    ['0.6', '0.8'],
    ['0.8', '0.6'],
  ]) {
    const wire = newWire(listener);
    decode(wire, classicLogin(version, context));
    expect(ask(wire, sender, 'poll').command.format).toBe(formatOf(listener));
    expect(ask(wire, sender, 'send').command.messages.format).toBe(formatOf(sender));
    expect(ask(wire, sender, 'poll').command.format).toBe(formatOf(sender));
  }
});

test.each([12288, 12290])('protocol number %i is Iggy 0.10', (version) => {
  const wire = newWire();
  expect(decode(wire, registration(version)).error).toBeUndefined();
  expect(ask(wire, '0.10', 'fetch').error).toBeUndefined();
});

test.each([
  ['Iggy 0.5', classicLogin('0.7.0', '')],
  ['Iggy 0.4 or older', classicLogin('0.6.203', '')],
  [
    'Iggy 0.5 and older',
    requestFrame('0.8', { code: 100 }, [1, id(1), id(1), id(1), u32(1), 1, u64(0), u32(1), 0]),
  ],
  ['protocol 0.12.1', registration(12289)],
  ['protocol 0.13.0', registration(13312)],
  ['protocol 0.10.0', registration(10240)],
])('a client of %s is refused by name', (words, frame) => {
  const { error, fatal } = decode(newWire(), frame);
  expect([error.code, fatal]).toEqual(['incompatibleProtocolVersion', true]);
  expect(error.message).toContain(words);
});

test.each([
  ['HTTP', join('GET / HTTP/1.1')],
  ['TLS', join(0x16, 3, 1, 2, 0)],
  ["not Iggy's", join('SSH-2.0')],
  ["Kafka's", join(0, 0, 0, 36, 0, 18)],
  ['too short', join(u32(3))],
])('first bytes that are %s are named as such', (words, bytes) => {
  expect(() => newWire().frameBytes(bytes, 0, bytes.length)).toThrow(words);
});

test('before registering, a command of a later release is unauthenticated rather than unknown', () => {
  const codes = ['fetch', 'updateTopic', 'flush'].map((kind) => ask(newWire(), 'galgo', kind).error.code);
  expect(codes).toEqual(Array(3).fill('unauthenticated'));
});

test.each([
  ['0.6', [30, 30, 30, 'closed', 30]],
  ['0.8', [30, 30, 30, 'closed', 30]],
  ['0.9', [58, 58, 58, 'closed', 58]],
  ['0.10', [58, 58, 58, 'closed', 58]],
  ['galgo', [1_000_007, 1_000_009, 1_000_010, 1_000_008, 1_000_008]],
])('a client of %s is told to repeat only what a cluster cannot have stored', (dialect, expected) => {
  const wire = loggedInWire(dialect);
  const answers = [
    ['send', 'notLeader'],
    ['send', 'tooFewCopies'],
    ['createStream', 'etcdUnavailable'],
    ['send', 'outcomeUnknown'],
    ['getOffset', 'outcomeUnknown'],
  ].map(([kind, code]) => {
    const [request, error] = [ask(wire, dialect, kind), new BrokerError(code, '')];
    const reply = Buffer.from(wire.encodeError(request, error));
    expect(wire.errorEndsConnection(request, error)).toBe(reply.length === 0);
    return reply.length === 0 ? 'closed' : reply.readUInt32LE(wire.repliesInOrder ? 0 : 216);
  });
  expect(answers).toEqual(expected);
});

test('only the clients that can use a second node are told of it', () => {
  const told = ['0.8', '0.9', '0.10', 'galgo'].map((dialect) => {
    const wire = loggedInWire(dialect);
    const { name, nodes } = samplesOf(dialect).find(({ kind }) => kind === 'getCluster').reply.value;
    const roster = { name, nodes: [nodes[0], { ...nodes[0], name: 'second' }] };
    return Buffer.from(wire.encodeReply(ask(wire, dialect, 'getCluster'), roster)).includes('second');
  });
  expect(told).toEqual([false, true, false, true]);
});
