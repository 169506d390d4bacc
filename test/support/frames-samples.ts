/** One exchange for every command of every dialect: its bytes, and what they mean. */
import {
  entry,
  f32,
  formatOf,
  id,
  name,
  RELEASES,
  sendData,
  sized,
  u16,
  u32,
  u64,
  u128,
  zeros,
} from './frames.js';

const TIME = 1_790_000_000_123_456;
const NEVER = u64(2n ** 64n - 1n);
export const CONTEXT = { incarnation: 3, ownerGeneration: 4, metadataCommit: 5 };
const CONTEXT_BYTES = [u64(3), u64(4), u64(5)];

const inStream = { bytes: id('shop'), value: { stream: 'shop' } };
const inTopic = { bytes: [id('shop'), id(7)], value: { stream: 'shop', topic: 7 } };
const inGroup = { bytes: [inTopic.bytes, id('żółć')], value: { ...inTopic.value, group: 'żółć' } };
const pair = (bytes, value) => ({ bytes, value });
const plus = (first, bytes, value) => pair([first.bytes, bytes], { ...first.value, ...value });
const twice = ({ bytes, value }) => pair([bytes, bytes], [value, value]);
const EMPTY = pair([], undefined);
const NO_FIELDS = pair([], {});

const text = (value) => ({ kind: 'string', value });
const chosen = pair(entry('durability', 2, 'persisted'), new Map([['durability', text('persisted')]]));
const defaulted = pair(
  entry('message_expiry', 12, NEVER),
  new Map([['message_expiry', { kind: 'u64', value: Infinity }]]),
);

const flagged = (names, bits) =>
  Object.fromEntries(names.split(' ').map((flag, at) => [flag, bits[at] === 1]));
const GLOBAL_BITS = [1, 0, 0, 1, 1, 0, 0, 0, 1, 0];
const permissions = pair(
  [1, sized(GLOBAL_BITS, 1, u32(2), [0, 1, 1, 0, 0, 1], 1, u32(9), [1, 0, 0, 1], 0, 0)],
  {
    global: flagged(
      'manageServers readServers manageUsers readUsers manageStreams readStreams manageTopics readTopics pollMessages sendMessages',
      GLOBAL_BITS,
    ),
    streams: [
      {
        streamId: 2,
        ...flagged(
          'manageStream readStream manageTopics readTopics pollMessages sendMessages',
          [0, 1, 1, 0, 0, 1],
        ),
        topics: [{ topicId: 9, ...flagged('manageTopic readTopic pollMessages sendMessages', [1, 0, 0, 1]) }],
      },
    ],
  },
);

function recordsOf(release) {
  const since = (first, ...bytes) => (release >= first ? bytes : []);
  const options = (defaultsSince) => [
    since(9, sized(chosen.bytes)),
    since(defaultsSince, sized(defaulted.bytes)),
  ];
  const made = pair([u32(1), u64(TIME)], {
    id: 1,
    createdAt: TIME,
    options: chosen.value,
    defaultedOptions: defaulted.value,
  });
  const totals = pair([u64(2 ** 40), u64(12)], { sizeBytes: 2 ** 40, messageCount: 12 });
  const settings = release >= 10 ? [] : [u64(60), 2, NEVER, release < 9 ? [1] : []];
  return {
    since,
    stream: plus(made, [u32(2), totals.bytes, name('shop'), options(10)], {
      topicCount: 2,
      ...totals.value,
      name: 'shop',
    }),
    topic: plus(made, [u32(3), settings, totals.bytes, name('orders'), options(9)], {
      partitionCount: 3,
      messageExpiry: 60,
      compression: 'gzip',
      maxSizeBytes: Infinity,
      replicationFactor: 1,
      ...totals.value,
      name: 'orders',
    }),
    partition: plus(made, [u32(6), u64(11), totals.bytes, since(10, CONTEXT_BYTES, [1, 0], [1, 0])], {
      segmentCount: 6,
      currentOffset: 11,
      ...totals.value,
      context: CONTEXT,
      replicaIds: [0],
      inSyncReplicaIds: [0],
    }),
    user: plus(made, [2, name('ann'), options(10)], { status: 'inactive', username: 'ann' }),
  };
}

function statsOf(since) {
  const fields = [
    [u32, 'processId'],
    [f32, 'cpuUsage totalCpuUsage'],
    [
      u64,
      'memoryBytes totalMemoryBytes availableMemoryBytes runTime startedAt readBytes writtenBytes messageBytes',
    ],
    [u32, 'streamCount topicCount partitionCount segmentCount'],
    [u64, 'messageCount'],
    [u32, 'clientCount groupCount'],
    [sized, 'hostname osName osVersion kernelVersion serverVersion'],
    [u32, 'serverSemver'],
  ].flatMap(([write, keys]) => keys.split(' ').map((key) => [write, key]));
  const value = Object.fromEntries(
    fields.map(([write, key], index) => [key, write === sized ? key : index + 1]),
  );
  const cache = [u32(1), u32(2), u32(3), u32(4), u64(5), u64(6), f32(0.5)];
  return pair(
    [
      fields.map(([write, key]) => write(value[key])),
      cache,
      since(8, u32(7), u64(8), u64(9)),
      since(10, u64(10), u64(11)),
    ],
    {
      ...value,
      cacheMetrics: [{ streamId: 2, topicId: 3, partitionId: 4, hits: 5, misses: 6, hitRatio: 0.5 }],
      threadCount: 7,
      freeDiskBytes: 8,
      totalDiskBytes: 9,
      openFileCount: 10,
      openFileLimit: 11,
    },
  );
}

function systemRows(release, isNative) {
  const { since } = recordsOf(release);
  const client = pair([u32(8), u32(2 ** 32 - 1), 4, sized('[::1]:9'), u32(1)], {
    id: 8,
    userId: undefined,
    transport: 'websocket',
    address: '[::1]:9',
    groupCount: 1,
  });
  const details = plus(client, [u32(1), u32(2), u32(3)], {
    groups: [{ streamId: 1, topicId: 2, groupId: 3 }],
  });
  const node = {
    replicaId: isNative ? 6 : 0,
    name: 'n',
    ip: '::1',
    tcpPort: 1,
    quicPort: 2,
    httpPort: 3,
    websocketPort: 4,
    role: 'leader',
    status: 'healthy',
  };
  const cluster = pair(
    [sized('c'), u32(1), since(10, isNative ? 6 : 0), sized('n'), sized('::1'), [1, 2, 3, 4].map(u16), 0, 0],
    { name: 'c', nodes: [node] },
  );
  const described = pair(
    [u32(1), name('k'), 11, since(10, 17), sized(u32(5)), sized('why')],
    [
      {
        key: 'k',
        kind: 'u32',
        defaultValue: { kind: 'u32', value: 5 },
        description: 'why',
        updatable: true,
        critical: true,
      },
    ],
  );
  return [
    ['ping', 1, 2, NO_FIELDS],
    ['getStats', 10, 2, NO_FIELDS, statsOf(since)],
    [
      'getSnapshot',
      11,
      2,
      pair([2, 2, 1, 100], { compression: 2, types: [1, 100] }),
      pair('PK', Buffer.from('PK')),
    ],
    ['getCluster', 12, 2, NO_FIELDS, cluster],
    ...since(9, ['describeOptions', 13, 2, pair([2], { scope: 'stream' }), described]),
    ['getMe', 20, 2, NO_FIELDS, details],
    ['getClient', 21, 2, pair(u32(8), { clientId: 8 }), details],
    ['getClients', 22, 2, NO_FIELDS, twice(client)],
  ];
}

function userRows(release) {
  const { user } = recordsOf(release);
  const ann = pair(id('ann'), { user: 'ann' });
  const created = { username: 'ann', password: 'pw1', status: 'active', permissions: permissions.value };
  const renamed = { username: 'bob', status: 'inactive' };
  const tokens = pair(
    [name('a'), u64(0), name('b'), u64(TIME)],
    [
      { name: 'a', expiresAt: Infinity },
      { name: 'b', expiresAt: TIME },
    ],
  );
  return [
    ['getUser', 31, 2, ann, plus(user, zeros(4), { permissions: undefined })],
    ['getUsers', 32, 2, NO_FIELDS, twice(user)],
    [
      'createUser',
      33,
      141,
      pair([name('ann'), name('pw1'), 1, permissions.bytes], created),
      plus(user, permissions.bytes, { permissions: permissions.value }),
    ],
    ['deleteUser', 34, 143, ann],
    release < 10
      ? ['updateUser', 35, 142, plus(ann, [1, name('bob'), 1, 2], renamed)]
      : [
          'updateUser',
          16,
          150,
          pair([3, id('ann'), 0, entry('username', 2, 'bob'), entry('status', 2, 'inactive')], {
            user: 'ann',
            ...renamed,
          }),
        ],
    ['updatePermissions', 36, 145, plus(ann, permissions.bytes, { permissions: permissions.value })],
    [
      'changePassword',
      37,
      144,
      plus(ann, [name('old'), name('new')], { currentPassword: 'old', newPassword: 'new' }),
    ],
    ['logout', 39, 3, NO_FIELDS],
    ['getTokens', 41, 2, NO_FIELDS, tokens],
    [
      'createToken',
      42,
      146,
      pair([name('job'), NEVER], { name: 'job', expiry: Infinity }),
      pair(name('t0k'), 't0k'),
    ],
    ['deleteToken', 43, 147, pair(name('job'), { name: 'job' })],
  ];
}

function updateRows(release, settings) {
  if (release < 10) {
    return [
      ['updateStream', 204, 129, plus(inStream, name('mall'), { name: 'mall' })],
      [
        'updateTopic',
        304,
        133,
        plus(inTopic, settings.bytes, {
          ...settings.value,
          resetOptions: release < 9 ? ['max_topic_size'] : [],
        }),
      ],
    ];
  }
  const changes = {
    ...inTopic.value,
    name: undefined,
    resetOptions: ['max_topic_size'],
    options: defaulted.value,
  };
  return [
    [
      'updateStream',
      16,
      150,
      pair([2, id('shop'), 0, entry('name', 2, 'mall')], { stream: 'shop', name: 'mall' }),
    ],
    ['updateTopic', 16, 150, pair([1, inTopic.bytes, 1, name('max_topic_size'), defaulted.bytes], changes)],
  ];
}

function streamRows(release, isNative) {
  const { since, stream, topic, partition } = recordsOf(release);
  const streamDetails = plus(stream, topic.bytes, { topics: [topic.value] });
  const topicDetails = plus(topic, twice(partition).bytes, { partitions: twice(partition).value });
  const classicOptions = new Map([
    ['compression_algorithm', text('gzip')],
    ['message_expiry', { kind: 'u64', value: 60 }],
    ['replication_factor', { kind: 'u32', value: 1 }],
  ]);
  const settings =
    release < 9
      ? pair([2, u64(60), u64(0), 1, name('orders')], { name: 'orders', options: classicOptions })
      : pair([name('orders'), chosen.bytes], { name: 'orders', options: chosen.value });
  const inPartition = plus(inTopic, u32(2), { partitionId: 2 });
  const route = pair([u64(3), u64(500), u32(6), u32(7), 8], {
    incarnation: 3,
    metadataCommit: 500,
    view: 6,
    partitionCount: 7,
    primaryReplicaId: 8,
  });
  const purges = [
    ['purgeStream', 205, isNative ? 2 : 131, inStream],
    ['purgeTopic', 305, isNative ? 2 : 135, inTopic],
  ];
  return [
    ['getStream', 200, 2, inStream, streamDetails],
    ['getStreams', 201, 2, NO_FIELDS, twice(stream)],
    ['createStream', 202, 128, pair(name('shop'), { name: 'shop' }), streamDetails],
    ['deleteStream', 203, 130, inStream],
    ['getTopic', 300, 2, inTopic, topicDetails],
    ['getTopics', 301, 2, inStream, pair([since(9, u32(2)), twice(topic).bytes], twice(topic).value)],
    [
      'createTopic',
      302,
      132,
      plus(inStream, [u32(3), settings.bytes], {
        partitionCount: 3,
        ...settings.value,
        byOfficialSdk: !isNative,
      }),
      topicDetails,
    ],
    ['deleteTopic', 303, 134, inTopic],
    ['createPartitions', 402, 136, plus(inTopic, u32(4), { count: 4 })],
    ['deletePartitions', 403, 137, plus(inTopic, u32(4), { count: 4 })],
    ['deleteSegments', 503, 138, plus(inPartition, u32(4), { count: 4 })],
    ...since(10, ['getPartitionRoute', 105, 2, inPartition, route]),
    ...updateRows(release, settings),
    ...(isNative || release < 10 ? purges : []),
    ...(isNative || release < 9 ? [['flush', 102, 2, plus(inPartition, 1, { fsync: true })]] : []),
  ];
}

function groupRows(release) {
  const group = pair([u32(1), u32(2), u32(3), name('g')], {
    id: 1,
    partitionCount: 2,
    memberCount: 3,
    name: 'g',
  });
  const owned = [u32(2), u32(0), u32(1)];
  const details = plus(group, [u32(5), owned], { members: [{ id: 5, partitionIds: [0, 1] }] });
  return [
    ['getGroup', 600, 2, inGroup, details],
    ['getGroups', 601, 2, inTopic, twice(group)],
    ['createGroup', 602, 139, plus(inTopic, name('g'), { name: 'g' }), details],
    ['deleteGroup', 603, 140, inGroup],
    ['joinGroup', 604, 148, inGroup],
    ['leaveGroup', 605, 149, inGroup],
    ...(release < 9
      ? []
      : [['syncGroup', 606, 2, inGroup, pair([u64(9), owned], { generation: 9, partitionIds: [0, 1] })]]),
  ];
}

function messageRows(release, format) {
  const { since } = recordsOf(release);
  const reader = pair([2, id('g'), inTopic.bytes], {
    consumerKind: 'group',
    consumer: 'g',
    ...inTopic.value,
  });
  const place = plus(reader, [1, u32(2)], { partitionId: 2 });
  const poll = plus(place, [2, u64(TIME), u32(50), 1], {
    strategy: 'timestamp',
    value: TIME,
    count: 50,
    autoCommit: true,
    format,
  });
  const data = sendData(format, [{ id: 1, origin: TIME, payload: Buffer.from('hi'), headers: [['k', 'v']] }]);
  const send = (bytes, value) =>
    pair([sized(inTopic.bytes, bytes, u32(1)), data], {
      ...inTopic.value,
      ...value,
      messages: { format, count: 1 },
    });
  const receipt = pair(since(9, u32(1), u32(2), u32(3), u32(4), u64(2 ** 40)), {
    streamId: 2,
    topicId: 3,
    partitionId: 4,
    firstOffset: 2 ** 40,
  });
  const stored = pair([u32(2), u64(9), u64(8)], { partitionId: 2, currentOffset: 9, storedOffset: 8 });
  const held = plus(poll, [u64(250_000), u32(5), u32(4136), u64(2e6)], {
    waitMs: 250,
    minCount: 5,
    maxBytes: 4096,
  });
  const fetch = plus(
    reader,
    [
      u64(250_000),
      u64(2e6),
      u32(5),
      u32(50),
      u32(4096),
      0,
      u32(1),
      u32(2),
      1,
      u64(6),
      u32(999),
      u64(3),
      u64(4),
    ],
    {
      waitMs: 250,
      minCount: 5,
      count: 50,
      maxBytes: 4096,
      autoCommit: false,
      targets: [{ partitionId: 2, strategy: 'offset', value: 6, maxBytes: 999, context: CONTEXT }],
    },
  );
  return [
    ['send', 101, 160, send([1, 0], { partitioning: 'balanced', key: undefined }), receipt],
    ['send', 101, 160, send([2, 4, u32(6)], { partitioning: 'partition', partitionId: 6 }), receipt],
    [
      'send',
      101,
      160,
      send([3, name('key')], { partitioning: 'key', key: new TextEncoder().encode('key') }),
      receipt,
    ],
    ['poll', 100, 2, plus(poll, [], { waitMs: 0, maxBytes: Infinity })],
    ...since(10, ['poll', 106, 2, plus(held, [], { context: CONTEXT })], ['fetch', 109, 2, fetch]),
    ['getOffset', 120, 2, place, stored],
    ['storeOffset', 121, 161, plus(place, [u64(8), since(9, 1)], { offset: 8 })],
    ['deleteOffset', 122, 162, plus(reader, [0, u32(0), since(9, 1)], { partitionId: undefined })],
  ];
}

function galgoRows() {
  const parcel = pair([sized(9), sized('hi')], {
    headers: Uint8Array.of(9),
    payload: Uint8Array.of(104, 105),
  });
  const operation = pair([1, 97, sized('{}')], { name: 'a', input: '{}' });
  const member = plus(inTopic, [2, id('g')], { consumerKind: 'group', consumer: 'g' });
  const epochs = pair([1, u64(TIME), u64(6)], [{ epoch: TIME, startOffset: 6 }]);
  const replier = pair(u32(3), { replierId: 3 });
  const taken = twice(pair([u64(8), parcel.bytes], { requestId: 8, ...parcel.value }));
  const reply = plus(replier, [u64(8), 1, parcel.bytes], { requestId: 8, failed: true, ...parcel.value });
  return [
    ['request', 1_000_001, 2, plus(inTopic, parcel.bytes, parcel.value), parcel],
    ['openReplier', 1_000_002, 2, inTopic, pair(u32(3), 3)],
    [
      'takeRequests',
      1_000_003,
      2,
      plus(replier, u32(5), { count: 5 }),
      pair([u32(2), taken.bytes], taken.value),
    ],
    ['reply', 1_000_004, 2, reply],
    ['closeReplier', 1_000_005, 2, replier],
    ['watchGroup', 1_000_006, 2, plus(inGroup, u64(9), { generation: 9 })],
    [
      'countMessages',
      1_000_011,
      2,
      plus(inTopic, [u32(2), u64(6)], { partitionId: 2, fromOffset: 6 }),
      pair(u64(9), 9),
    ],
    ['inspect', 1_000_007, 2, operation, pair(sized('[]'), '[]')],
    ['manage', 1_000_008, 2, operation, pair(sized('[]'), '[]')],
    [
      'getPositions',
      1_000_009,
      2,
      plus(member, [u32(1), u32(2), epochs.bytes], { partitions: [{ partitionId: 2, known: epochs.value }] }),
      pair(
        [u32(1), u32(2), epochs.bytes, NEVER, u64(1), u64(8), 1, u64(0)],
        [
          {
            partitionId: 2,
            epochs: epochs.value,
            agreedEnd: Infinity,
            firstOffset: 1,
            nextOffset: 8,
            storedNext: 0,
          },
        ],
      ),
    ],
    [
      'commit',
      1_000_010,
      2,
      plus(member, [1, u32(2), CONTEXT_BYTES, u64(8), u64(TIME)], {
        partitionId: 2,
        context: CONTEXT,
        nextOffset: 8,
        epoch: TIME,
      }),
    ],
    [
      'watchCluster',
      1_000_012,
      2,
      pair(u64(3), { version: 3 }),
      pair([u64(4), sized('c'), u32(2), u64(9), u32(1), u32(2), 1, sized('h'), u16(80)], {
        version: 4,
        name: 'c',
        selfId: 2,
        term: 9,
        nodes: [{ id: 2, isUp: true, host: 'h', port: 80 }],
      }),
    ],
    ['getLeaders', 1_000_013, 2, inTopic, pair([u32(1), u32(2), u32(7)], [{ leader: 2, epoch: 7 }])],
    ['attachSession', 1_000_014, 2, pair(u64(5), { session: 5 })],
    ['resetPassword', 1_000_020, 2, pair([1, 4, u32(7), name('new')], { user: 7, newPassword: 'new' })],
    [
      'identify',
      1_000_021,
      2,
      pair([2, 1, 1, 4, u32(7), name('24')], { what: 'topic', within: [7], text: '24' }),
      pair([1, name('a'), 1, u32(3)], { nameOfId: 'a', idOfName: 3 }),
    ],
  ];
}

function consumerRouteRows() {
  const parent = pair([u128(5), u64(5), u64(0)], { session: 5 });
  const route = plus(parent, [sized('n'), sized('h'), [1, 2, 3, 4].map(u16), 0, 0], {
    node: {
      name: 'n',
      ip: 'h',
      tcpPort: 1,
      quicPort: 2,
      httpPort: 3,
      websocketPort: 4,
      role: 'leader',
      status: 'healthy',
    },
  });
  return [
    ['attachSession', 14, 2, parent],
    ['getConsumerRoute', 103, 2, NO_FIELDS, route],
    ['getConsumerRoute', 123, 2, NO_FIELDS, route],
  ];
}

export function samplesOf(dialect) {
  const release = RELEASES[dialect];
  const rows = [
    systemRows(release, dialect === 'galgo'),
    userRows(release),
    streamRows(release, dialect === 'galgo'),
    groupRows(release),
    dialect === 'galgo' ? galgoRows() : [],
    release === 9 ? consumerRouteRows() : [],
    messageRows(release, formatOf(dialect)),
  ];
  const context = release < 10 ? undefined : Object.values(CONTEXT);
  return rows.flat().map(([kind, code, operation, request, reply = EMPTY]) => ({
    kind,
    code,
    operation,
    context,
    request,
    reply,
  }));
}
