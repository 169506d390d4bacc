import fc from 'fast-check';
import { expect, test } from 'vitest';
import { path } from '../../web/src/api/http.js';
import { identifierIn, withMeanings } from '../../web/src/api/identifiers.js';
import { newName, shownName } from '../../web/src/lib/names.js';
import { plainWords } from '../../web/src/lib/plain-words.js';
import { grantTheSame, withEdits } from '../../web/src/pages/access/permission-edits.js';
import { fieldText, headerField } from '../../web/src/pages/messages/headers.js';
import { Newest } from '../../web/src/pages/messages/newest.js';
import { placeIn } from '../../web/src/pages/messages/place.js';

const SEEDED = { seed: 15, numRuns: 200 };

test('a raw header shows as text only if it is printable', () => {
  const shown = (hex) => fieldText(headerField('raw', hex, 'It'));
  expect(['66 66', 'ff', '05 00'].map(shown)).toEqual(['"ff"', 'ff', '05 00']);
});

test('what cannot be seen in a name is shown, and is not let into a new one', () => {
  const shown = {
    'lab ': 'lab␣',
    '  ': '␣␣',
    'a  b': 'a␣␣b',
    'a\u00a0b': 'a\\u00a0b',
    'a\u200db': 'a\\u200db',
  };
  expect(Object.keys(shown).map(shownName)).toEqual(Object.values(shown));
  for (const name of ['my lab', 'می\u200cخواهم', '👩\u200d🔬', '❤\ufe0f\u200d🔥'])
    expect(newName(name)).toBe(name);
  expect(newName('\u00a0my  lab\t')).toBe('my lab');
  for (const name of ['   ', '\u3164', 'lab\u200b', '..']) expect(() => newName(name), name).toThrow();
});

test('a request says of each run of digits whether it is an id or a name', () => {
  expect(withMeanings(path`/streams/${'007'}/topics/${7}/messages?count=1`)).toBe(
    '/streams/%3007/topics/7/messages?count=1&by=stream:name,topic:id',
  );
  expect(withMeanings(path`/streams/${'users'}/topics/${'%31'}`)).toBe('/streams/users/topics/%2531');
  expect(['7', '007', '1e3', '4294967296'].map((text) => identifierIn(text))).toEqual([
    7,
    '007',
    '1e3',
    '4294967296',
  ]);
});

test('a float32 is shown in the fewest digits that give it back', () => {
  const shown = (text) => fieldText(headerField('float32', text, 'It'));
  expect(['0.1', '16777216', '3.4028235e38'].map(shown)).toEqual(['0.1', '16777216', '3.4028235e+38']);
  const finite = fc.float({ noNaN: true, noDefaultInfinity: true }).filter((value) => value !== 0);
  fc.assert(
    fc.property(finite, (value) => Math.fround(Number(shown(String(value)))) === value),
    SEEDED,
  );
});

test("edits to permissions are laid over another's, and bring back nothing that was revoked", () => {
  const before = {
    global: { read_users: true, read_servers: false },
    streams: { 0: { read_stream: true, topics: null }, 1: { read_stream: true }, 2: { read_stream: true } },
  };
  const after = {
    global: { read_users: true, read_servers: true },
    streams: { 0: { read_stream: true, topics: { 5: {} } }, 1: { read_stream: true } },
  };
  const current = {
    global: { read_users: false },
    streams: { 2: { read_stream: true }, 3: { send_messages: true } },
  };
  expect(withEdits(current, { before, after })).toEqual({
    global: { read_users: false, read_servers: true },
    streams: { 0: { topics: { 5: {} } }, 3: { send_messages: true } },
  });
  expect(grantTheSame({ global: { read_users: false }, streams: null }, { global: {}, streams: {} })).toBe(
    true,
  );
  expect(grantTheSame({ global: {}, streams: null }, { global: {}, streams: { 0: {} } })).toBe(false);
});

test('the newest are kept in order of time, whether read forwards by partition or backwards from the end', async () => {
  const sends = fc.array(fc.record({ partitionId: fc.nat(4), step: fc.nat(2) }), {
    maxLength: 150,
    size: 'max',
  });
  const property = fc.asyncProperty(sends, async (sent) => {
    const logs = Array.from({ length: 5 }, () => []);
    let timestamp = 0;
    for (const { partitionId, step } of sent) {
      timestamp += step;
      logs[partitionId].push({ partitionId, offset: logs[partitionId].length, timestamp, sizeBytes: 10 });
    }
    const expected = logs
      .flat()
      .sort((one, other) => one.timestamp - other.timestamp)
      .reverse()
      .slice(0, 20);
    const forwards = new Newest({ messages: 20, bytes: 1000 });
    for (const message of logs.flat()) forwards.add(message);
    expect(forwards.messages).toEqual(expected);

    const backwards = new Newest({ messages: 50, bytes: 200 });
    await backwards.fillFrom(
      logs.map((log, partitionId) => ({ partitionId, from: 0, to: log.length })),
      async (partitionId, offset, count) => logs[partitionId].slice(offset - count, offset),
    );
    expect(backwards.messages).toEqual(expected);
  });
  await fc.assert(property, SEEDED);
});

test('an address that makes no sense leads to the newest messages', () => {
  expect(
    placeIn({ show: 'constructor', at: '1&count=9', page: 'before-0', view: 'x', partition: '-1' }),
  ).toEqual({
    start: 'last',
    seek: { kind: 'last' },
    view: 'auto',
  });
});

test("a refusal names a form's label, and no key or type", () => {
  const plain = (reason) =>
    plainWords(reason, (key) => ({ days: 'Days', segment_size: 'Segment size' })[key]);
  expect(plain('In the body, at days: Too big: expected number to be <=3650.')).toBe(
    '“Days” can be 3650 at most.',
  );
  expect(plain('In the body, at x.0: Invalid input: expected int, received null.')).toBe(
    'A value is not valid.',
  );
  expect(plain('The option segment_size must be a size.')).toBe('“Segment size” must be a size.');
  expect(plain('The current password is wrong.')).toBe('The current password is wrong.');
});
