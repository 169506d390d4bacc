import { setImmediate as turn } from 'node:timers/promises';
import { MessageChannel, receiveMessageOnPort } from 'node:worker_threads';
import { expect, onTestFinished, test } from 'vitest';
import { CatalogState } from '../../dist/core/catalog/state.js';
import { Client } from '../../dist/core/clients/client.js';
import { Backlog } from '../../dist/core/views/backlog.js';
import { GroupReplica } from '../../dist/core/views/group-replica.js';
import { Replica } from '../../dist/core/views/replica.js';
import { Replicas } from '../../dist/core/views/replicas.js';

const MIB = 1024 * 1024;
const peer = { transport: 'tcp', address: '127.0.0.1:1', evict() {} };

function recordingCall(outcomes) {
  return {
    cancel: undefined,
    succeed: (result) => outcomes.push(result),
    fail: ({ code }) => outcomes.push(code),
  };
}

test('partitions that can move are reported together, and once for each time that they are revoked', async () => {
  const reports = [];
  const group = new GroupReplica({ id: 0, name: 'g' }, async (settlements) => void reports.push(settlements));
  const ids = Array.from({ length: 100 }, (_, id) => id);
  const revoke = async (partitionIds, revokedAt) => {
    const assignment = {
      memberCount: 2,
      members: [{ clientId: 1, id: 0, partitionIds: [] }],
      claims: partitionIds.map((partitionId) => ({ partitionId, memberId: 0, generation: 1, revokedAt })),
      unsettled: new Uint8Array(ids.length),
    };
    group.assign(assignment, clients);
    await turn();
  };
  const clients = new Map([[1, new Client(1, peer)]]);

  await revoke(ids, 2);
  await revoke(ids.slice(1), 2);
  await revoke([7], 3);
  const unread = { pollsInFlight: 0, polledOffset: -1, committedOffset: -1 };
  expect(reports).toEqual([
    ids.map((partitionId) => ({ partitionId, revokedAt: 2, ...unread })),
    [{ partitionId: 7, revokedAt: 3, ...unread }],
  ]);
});

test('a wait that has ended cannot be ended again while the acceptors catch up', async () => {
  const outcomes = [];
  const call = recordingCall(outcomes);
  const held = new Replicas().onceCaughtUp(call);
  held.cancel = () => held.succeed('over');
  call.cancel();
  call.cancel?.();
  await turn();
  expect(outcomes).toEqual(['over']);
});

/** A replica whose coordinator takes nothing until `taken` is called. */
function unheardReplica(partitions = {}) {
  const { port1: coordinator, port2: port } = new MessageChannel();
  const buffer = Backlog.createBuffer();
  const config = {
    system: { memoryBudgetBytes: 64 * MIB },
    groups: { memberTimeoutMs: 60_000, rebalanceTimeoutMs: 60_000 },
  };
  const snapshot = new CatalogState().snapshot();
  const setup = { port, index: 1, viewCount: 2, snapshot, placements: new Map(), backlog: buffer };
  const replica = new Replica(setup, { config, logger: console, partitions });
  onTestFinished(() => replica.close());
  const taken = () => {
    const got = receiveMessageOnPort(coordinator);
    return got ? [got.message, ...taken()] : [];
  };
  return { replica, taken, backlog: new Backlog(buffer, config.system.memoryBudgetBytes) };
}

test('a stuck shard holds up the commands only of clients that have used a shard', async () => {
  const { replica, taken } = unheardReplica({ flushed: () => new Promise(() => {}) });
  const [reader, newcomer] = [replica.connect(peer), replica.connect(peer)];
  reader.run({ kind: 'flush' }, recordingCall([]));
  newcomer.run({ kind: 'ping' }, recordingCall([]));
  reader.run({ kind: 'purgeTopic' }, recordingCall([]));
  newcomer.run({ kind: 'getStats' }, recordingCall([]));
  await turn();
  expect(taken().flatMap(({ command }) => command?.kind ?? [])).toEqual(['getStats']);
});

test('what an acceptor passes to a coordinator that is behind stays within a bound', () => {
  const { replica, taken, backlog } = unheardReplica();
  const client = replica.connect(peer);
  const parcel = { headers: new Uint8Array(0), payload: new Uint8Array(MIB) };
  const outcomes = [];
  const run = (kind) => client.run({ kind, ...parcel }, recordingCall(outcomes));

  for (let count = 0; count < 10; count++) run('request');
  expect(outcomes.splice(0)).toEqual(Array(6).fill('busy'));
  run('takeRequests');
  // A reply is never refused, but its connection is read no further.
  expect([1, 2, 3, 4].map(() => run('reply'))).toEqual([true, true, true, true]);
  run('takeRequests');
  expect(outcomes.splice(0)).toEqual([[]]);

  for (const { command } of taken()) if (command) backlog.remove(command);
  expect(backlog.fullness).toBe(0);
  expect([run('request'), run('reply')]).toEqual([false, false]);
  expect(outcomes).toEqual([]);
});
