import { JoinGroup, SyncGroup } from '../../dist/kafka/wire/group-apis.js';

export const subscription = (topic) =>
  Buffer.concat([Buffer.of(0, 0, 0, 0, 0, 1, 0, topic.length), Buffer.from(topic)]);

export function join(kafka, topic, { groupId = 'g', sessionTimeoutMs = 600_000 } = {}) {
  const protocols = [{ name: 'range', metadata: subscription(topic) }];
  return kafka.ask(JoinGroup, { groupId, sessionTimeoutMs, protocolType: 'consumer', protocols }, 3);
}

/** The only member of a stable group, as its later requests name it. */
export async function becomeMember(kafka, topic, { groupId = 'g', ...options } = {}) {
  const member = { groupId, ...(await join(kafka, topic, { groupId, ...options })) };
  await kafka.ask(SyncGroup, { ...member, assignments: [{ ...member, assignment: Buffer.from('share') }] });
  return member;
}
