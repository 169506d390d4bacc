import { BrokerError } from '../protocol/errors.js';
import type { Identifier, TopicDetails } from '../protocol/records.js';
import { type AdminCommands, checkNewTopic, type NewTopic } from './commands/admin-commands.js';
import type { CallOptions } from './connection/call.js';
import { hasCode, invalidArgument } from './errors.js';
import type { OptionNames } from './warnings.js';

export interface TopicOptions {
  readonly stream: Identifier;
  readonly topic: Identifier;
  /** Creates the stream and the topic if they are missing. One that exists is left as it is. */
  readonly create?: boolean | NewTopic | undefined;
}

export const TOPIC_OPTIONS: OptionNames<TopicOptions> = { stream: true, topic: true, create: true };

export function parseTopicPath(path: string): { stream: string; topic: string } {
  const [, stream, topic] = /^\/([^/]+)\/([^/]+)$/.exec(path) ?? [];
  if (stream !== undefined && topic !== undefined) return { stream, topic };
  throw invalidArgument(`A topic's path looks like /namespace/topic, not ${JSON.stringify(path)}.`);
}

/** Another client may be creating the same thing. */
export function unlessItExists(error: unknown): undefined {
  if (hasCode(error, 'streamNameAlreadyExists', 'topicNameAlreadyExists', 'groupNameAlreadyExists')) return;
  throw error;
}

export async function openTopic(
  link: AdminCommands,
  options: TopicOptions,
  call?: CallOptions,
): Promise<TopicDetails> {
  const { stream, topic, create } = options;
  checkNewTopic(create);
  let details = await link.getTopic(stream, topic, call);
  if (details === undefined && create && typeof topic === 'string') {
    const createTopic = () =>
      link.createTopic(stream, topic, create === true ? {} : create, call).catch(unlessItExists);
    // The topic first: a user may have the right to create it, but none to see or create streams.
    await createTopic().catch(async (error) => {
      if (!hasCode(error, 'streamNameNotFound', 'streamIdNotFound') || typeof stream !== 'string')
        throw error;
      await link.createStream(stream, {}, call).catch(unlessItExists);
      await createTopic();
    });
    details = await link.getTopic(stream, topic, call);
  }
  if (details !== undefined) return details;
  throw new BrokerError(
    typeof topic === 'string' ? 'topicNameNotFound' : 'topicIdNotFound',
    `There is no topic ${JSON.stringify(topic)} in a stream ${JSON.stringify(stream)}.`,
  );
}
