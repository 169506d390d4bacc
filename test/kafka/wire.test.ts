import { expect, test } from 'vitest';
import { Metadata } from '../../dist/kafka/wire/broker-apis.js';
import { refusal } from '../../dist/kafka/wire/errors.js';
import { int64, records } from '../../dist/kafka/wire/fields.js';
import { decodeRequest, encodeReply } from '../../dist/kafka/wire/frames.js';
import { DescribeGroups, Heartbeat } from '../../dist/kafka/wire/group-apis.js';
import { KafkaReader, MAX_ELEMENTS } from '../../dist/kafka/wire/reader.js';
import { KafkaWriter } from '../../dist/kafka/wire/writer.js';
import { Random } from '../simulation/random.js';
import { damaged, sampleFrame, VERSIONS } from './samples.js';
import { decodeReply, encodeRequest } from './support.js';

const hex = (text) => Buffer.from(text.replaceAll(' ', ''), 'hex');
const decode = (api, version, frame, endAt = frame.length) => decodeRequest(api, version, frame, 0, endAt);

test('a request and its reply have these bytes, fixed and flexible', () => {
  const request = { groupId: 'g', generation: 2, memberId: 'é', instanceId: null };
  const decoded = { clientId: 'c', request, fault: undefined };
  expect(decode(Heartbeat, 0, hex('00000016 000c 0000 00000007 0001 63 0001 67 00000002 0002 c3a9'))).toEqual(
    decoded,
  );
  const withTag = '0000001a 000c 0004 00000007 0001 63 00 02 67 00000002 03 c3a9 00 01 05 01 ff';
  expect(decode(Heartbeat, 4, hex(withTag))).toEqual(decoded);
  const reply = (version) => Buffer.concat(encodeReply(Heartbeat, version, 7, { errorCode: 27 }));
  expect(reply(0)).toEqual(hex('00000006 00000007 001b'));
  expect(reply(4)).toEqual(hex('0000000c 00000007 00 00000000 001b 00'));
});

test.each([0, -1, -2, 2 ** 31, 2 ** 32 + 5, -(2 ** 40) - 3, Number.MAX_SAFE_INTEGER])(
  '%d survives as 64 bits',
  (value) => {
    const writer = new KafkaWriter();
    int64.write(writer, value);
    const bytes = Buffer.concat(writer.finish());
    expect(bytes.readBigInt64BE(4)).toBe(BigInt(value));
    expect(int64.read(new KafkaReader(bytes, 4, 12))).toBe(value);
  },
);

test('large records are written from where they lie', () => {
  const slab = new Uint8Array(5000);
  const writer = new KafkaWriter();
  records.write(writer, [slab]);
  expect(writer.finish()[1]).toBe(slab);
});

test('a false count costs no more than the bytes that came, and a true one has a limit', () => {
  const { request, fault } = decode(Metadata, 1, hex('00000011 0003 0001 00000001 ffff 7fffffff 0001 74'));
  expect(fault).toBe('The request ends within a field.');
  expect(request.topics.map(({ name }) => name)).toEqual(['t', '']);
  const many = encodeRequest(DescribeGroups, { groupIds: new Array(MAX_ELEMENTS + 1).fill('') }, 0);
  expect(decode(DescribeGroups, 0, many).fault).toContain(`${MAX_ELEMENTS} things at most`);
});

test('whatever a request holds, it is read within its frame, and can be refused in its own version', () => {
  const random = new Random(20);
  let faultCount = 0;
  for (const { api, version } of VERSIONS) {
    const whole = sampleFrame({ api, version });
    expect(decode(api, version, whole).fault, `${api.name} ${version}`).toBeUndefined();
    for (let round = 0; round < 20; round++) {
      const frame = damaged(whole, random);
      const followedBy = (byte) =>
        decode(api, version, Buffer.concat([frame, Buffer.alloc(64, byte)]), frame.length);
      const { request, fault } = followedBy(0);
      expect(JSON.stringify(followedBy(1).request), frame.toString('hex')).toBe(JSON.stringify(request));
      if (fault) faultCount += 1;
      const reply = api.refuse(request, refusal('invalidRequest', 'No.'));
      if (reply) decodeReply(api, Buffer.concat(encodeReply(api, version, 1, reply)), version);
    }
  }
  expect(faultCount).toBeGreaterThan(1000);
});
