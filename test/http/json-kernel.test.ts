/** The SIMD paths against the general ones: where they answer at all, they give the same bytes. */
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { MessageCursor } from '../../dist/client/messages/cursor.js';
import { polled, renderPoll } from '../../dist/http/polled-json.js';
import { parseEnvelope, scanEnvelope } from '../../dist/http/sent-bodies.js';
import { BatchedFrame, BatchHeader, FrameFormat } from '../../dist/kernel/layouts.js';
import { PrivateKernel } from '../../dist/kernel/private-kernel.js';
import { NO_CONTEXT } from '../../dist/protocol/records.js';
import { base64 } from './support.js';

const SEED = 17;
const kernel = new PrivateKernel();

const bytes = (minLength, maxLength) => fc.uint8Array({ minLength, maxLength, size: 'max' });
const quoted = (value) => `"${base64(value)}"`;
const space = fc.constantFrom('', '', '', ' ', '\r\n\t');
const joined = (open, close) => (items, gap) => `${open}${gap}${items.join(`${gap},${gap}`)}${gap}${close}`;
const list = (item, minLength = 0) =>
  fc.tuple(fc.array(item, { minLength, maxLength: 4 }), space).map((parts) => joined('[', ']')(...parts));

/** Its properties come in any order, unless it is `fixed`. */
const object = (fields, requiredKeys = Object.keys(fields), fixed = false) =>
  fc.tuple(fc.record(fields, { requiredKeys }), space).chain(([values, gap]) => {
    const items = Object.entries(values).map(([name, value]) => `"${name}"${gap}:${gap}${value}`);
    const ordered = fixed ? fc.constant(items) : fc.shuffledSubarray(items, { minLength: items.length });
    return ordered.map((each) => joined('{', '}')(each, gap));
  });

const fieldOf = (kind, value) => object({ kind: fc.constant(`"${kind}"`), value: value.map(quoted) });
const NUMBERS = 'int8 int16 int32 int64 int128 uint8 uint16 uint32 uint64 uint128 float32 float64'.split(' ');
const field = fc.oneof(
  fieldOf('raw', bytes(1, 255)),
  fieldOf('string', fc.string({ unit: 'binary', minLength: 1, maxLength: 8 })),
  fieldOf('bool', fc.constantFrom([0], [1])),
  fc.constantFrom(...NUMBERS).chain((kind) => {
    const length = Number(/\d+/.exec(kind)) / 8;
    return fieldOf(kind, bytes(length, length));
  }),
);
const wholeId = fc.oneof(
  fc.bigInt(0n, 2n ** 128n - 1n),
  fc.tuple(fc.bigInt(0n, 38n), fc.bigInt(0n, 1n)).map(([digits, less]) => 10n ** digits - less),
);
const none = fc.constant('null');
const key = bytes(1, 30).map(quoted);
const messageFields = {
  id: fc.oneof(
    wholeId.map(String),
    wholeId.map((id) => `"${id}"`),
    none,
  ),
  payload: bytes(0, 70).map(quoted),
  user_headers: fc.oneof(list(object({ key: field, value: field }, undefined, true)), none),
  headers: none,
  key: fc.oneof(key, none),
  deleted: fc.constant('false'),
};
const tombstoneFields = { ...messageFields, payload: fc.constant('""'), key, deleted: fc.constant('true') };
const envelopeOf = (message) =>
  object(
    {
      messages: list(message, 1),
      partitioning: fc.constantFrom(
        '{"kind":"balanced","value":""}',
        '{"value":"AQAAAA==","kind":"partition_id"}',
      ),
      context: fc.constantFrom('null', '{"incarnation":7}'),
      other: fc.constant('[{"messages":"],}"}]'),
    },
    ['messages'],
  );
const usualEnvelope = envelopeOf(
  fc.oneof(object(messageFields, ['payload']), object(tombstoneFields, ['key', 'deleted'])),
);

/** All but what differs from one call to the next: new ids, the time, and the checksums over those. */
function contentOf({ batch, ...rest }, json) {
  const at = kernel.reserve(batch.length);
  kernel.bytes.set(batch, at);
  const copy = Buffer.from(batch);
  const count = copy.readUInt32LE(BatchHeader.countAt);
  expect(kernel.admit(FrameFormat.keyed, at, at + batch.length, count, 0, 0)).toBeGreaterThan(0);
  const frames = [];
  const ids = new Set();
  let frameAt = BatchHeader.sizeBytes;
  for (const cursor = new MessageCursor(copy); cursor.next(); frameAt = cursor.keyEnd) {
    const id = copy.readBigUInt64LE(frameAt + 8) | (copy.readBigUInt64LE(frameAt + 16) << 64n);
    const isGiven = json.includes(String(id));
    expect(id > 0n && (isGiven || !ids.has(id))).toBe(true);
    ids.add(id);
    frames.push([isGiven && id, copy.toString('hex', frameAt + BatchedFrame.offsetDeltaAt, cursor.keyEnd)]);
  }
  return { frames, ...rest };
}

/** Whether the scanner took the body. If so, the general parser must take it too, and agree. */
function isScannedAlike(json, cutAt = 0) {
  const body = Buffer.from(json, 'latin1');
  const scanned = scanEnvelope([body.subarray(0, cutAt), body.subarray(cutAt)]);
  if (scanned) expect(contentOf(scanned, json), json).toEqual(contentOf(parseEnvelope(body), json));
  return scanned !== undefined;
}

test('the usual envelopes are scanned, in any order and with any white space', () => {
  fc.assert(fc.property(usualEnvelope, fc.nat(100), isScannedAlike), { seed: SEED, numRuns: 150 });
});

test('an envelope with any byte changed, added or removed is scanned alike or left to the parser', () => {
  const outcomes = new Set();
  const insertions = [...'"\\{}[],:= \n0Az/-.e\0\x80', '', 'null'];
  const edit = fc.tuple(fc.noBias(fc.nat()), fc.nat(1), fc.constantFrom(...insertions));
  const check = (json, edits) => {
    for (const [place, removed, added] of edits) {
      const at = place % json.length;
      outcomes.add(isScannedAlike(json.slice(0, at) + added + json.slice(at + removed)));
    }
  };
  fc.assert(fc.property(usualEnvelope, fc.array(edit, { minLength: 40, maxLength: 40 }), check), {
    seed: SEED,
    numRuns: 60,
  });
  expect(outcomes.size).toBe(2);
});

test('only the 64 digits are base64, in any place of a vector, and spare bits are zero', () => {
  const takes = (text) =>
    scanEnvelope([Buffer.from(`{"messages":[{"payload":"${text}"}]}`, 'latin1')]) !== undefined;
  for (let code = 0; code < 256; code++) {
    const digit = String.fromCharCode(code);
    const at = code % 20;
    const texts = ['A'.repeat(at) + digit + 'A'.repeat(23 - at), `A${digit}==`, `AA${digit}=`];
    const isCanonical = (text) => Buffer.from(text, 'base64').toString('base64') === text;
    expect(texts.map(takes), texts[0]).toEqual(texts.map(isCanonical));
  }
});

const entry = (kind, value) =>
  `{"key":{"kind":"raw","value":"AA=="},"value":{"kind":"${kind}","value":${quoted(value)}}}`;
const header = (kind, value) => `"user_headers":[${entry(kind, value)}]`;

test.each(
  [
    '"id":340282366920938463463374607431768211456',
    `"id":"${'0'.repeat(40)}"`,
    '"id":01',
    '"id":" 1"',
    '"id":1,"id":2',
    '"payload":"AA=="',
    '"p\\u0061yload":"AA=="',
    '"headers":{}',
    '"key":""',
    `"key":${quoted(Buffer.alloc(65_536))}`,
    '"deleted":true',
    '"key":"AA==","deleted":true,"deleted":false',
    `"user_headers":[${Array(400).fill(entry('raw', 'a'.repeat(255)))}]`,
    header(' raw', 'a'),
    header('raw ', 'a'),
    header('raw', ''),
    header('raw', 'a'.repeat(256)),
    header('bool', [2]),
    header('int16', [1]),
    ...['c080', 'e09fbf', 'eda080', 'f08fbfbf', 'f4908080', 'e282', '80'].map((hex) =>
      header('string', Buffer.from(hex, 'hex')),
    ),
  ].map((fields) => [fields.slice(0, 90), fields]),
)('a message with %s is left to the parser', (_, fields) => {
  for (const message of [`{"payload":"",${fields}}`, `{${fields},"payload":""}`]) {
    expect(isScannedAlike(`{"messages":[${message}]}`)).toBe(false);
  }
});

test('a second list of messages, however it is spelt, and a list past the limit are left to the parser', () => {
  const messages = '[{"payload":""},{"payload":""}]';
  for (const name of ['messages', 'm\\u0065ssages']) {
    expect(isScannedAlike(`{"messages":${messages},"${name}":[]}`)).toBe(false);
  }
  const body = [Buffer.from(`{"messages":${messages}}`)];
  expect([1, 2].map((limit) => scanEnvelope(body, limit) !== undefined)).toEqual([false, true]);
});

function pollOf(envelopes, offset) {
  const batches = envelopes.map((json) => Buffer.from(parseEnvelope(Buffer.from(json)).batch));
  for (const batch of batches) {
    batch.writeBigUInt64LE(BigInt(offset), BatchHeader.baseOffsetAt);
    batch.writeBigUInt64LE(BigInt(offset) * 2n, BatchHeader.baseTimestampAt);
  }
  const position = { partitionId: 3, currentOffset: offset, context: NO_CONTEXT };
  return { kind: 'poll', ...position, count: batches.length, batches: Buffer.concat(batches) };
}

test('polled messages are rendered as the general writer has them', () => {
  const envelopes = fc.array(usualEnvelope, { minLength: 1, maxLength: 2 });
  const check = (envelopes, offset) => {
    const job = pollOf(envelopes, offset);
    expect(String(renderPoll(job))).toBe(polled.write(job));
  };
  fc.assert(fc.property(envelopes, fc.integer({ min: 0, max: 2 ** 51 }), check), {
    seed: SEED,
    numRuns: 100,
  });
});

test('headers that are no list are left to the general writer', () => {
  const job = pollOf([`{"messages":[{"payload":"","user_headers":${quoted('encrypted')}}]}`], 0);
  expect(renderPoll(job)).toBeUndefined();
});
