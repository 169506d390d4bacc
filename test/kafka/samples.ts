import * as brokerApis from '../../dist/kafka/wire/broker-apis.js';
import * as dataApis from '../../dist/kafka/wire/data-apis.js';
import * as groupApis from '../../dist/kafka/wire/group-apis.js';
import * as topicApis from '../../dist/kafka/wire/topic-apis.js';
import { encodeRequest } from './support.js';

export const APIS = [brokerApis, dataApis, groupApis, topicApis]
  .flatMap(Object.values)
  .filter(({ key }) => key !== undefined);

/** Every version of every request, those that are too old to be served included. */
export const VERSIONS = APIS.flatMap((api) =>
  Array.from({ length: api.versions[1] + 1 }, (_, version) => ({ api, version })),
);

const configs = [{ name: 'retention.ms', value: '1000' }];
const topics = [
  {
    name: 't',
    partitionCount: 2,
    replicationFactor: 1,
    partitionIds: [0],
    partitions: [{ maxBytes: 100, records: [Buffer.alloc(70)], metadata: 'm' }],
    configs,
  },
];

/** It has something for the fields of every layout. */
const REQUEST = {
  acks: 1,
  topics,
  names: ['u'],
  keys: ['g'],
  groupId: 'g',
  groupIds: ['g'],
  groups: [{ groupId: 'g', topics }],
  sessionTimeoutMs: 100,
  protocolType: 'consumer',
  protocols: [{ name: 'range', metadata: Buffer.from('000000000001000174', 'hex') }],
  members: [{ memberId: 'm' }],
  assignments: [{ memberId: 'm', assignment: Buffer.from('share') }],
  resources: [{ resourceType: 2, resourceName: 't', configs }],
  mechanism: 'PLAIN',
};

export const sampleFrame = ({ api, version }) => encodeRequest(api, REQUEST, version);

/** A frame whose size and header are true, and whose body is cut, or has some bytes changed. */
export function damaged(frame, random) {
  const HEADER_BYTES = 12;
  const somewhere = () => HEADER_BYTES + random.below(frame.length - HEADER_BYTES);
  const copy = Buffer.from(random.chance(0.3) ? frame.subarray(0, somewhere()) : frame);
  for (let count = random.below(4); count > 0; count--)
    copy[somewhere()] = random.pick([0, 1, 0x7f, 0x80, 0xff, random.below(256)]);
  copy.writeInt32BE(copy.length - 4);
  return copy;
}
