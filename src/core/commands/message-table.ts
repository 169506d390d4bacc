import type { Command } from '../../protocol/commands.js';
import { Right } from '../users/rights.js';
import type { View } from '../view.js';
import { concurrent, type Entries, immediate } from './entry.js';
import { fetch } from './fetch.js';
import { topicOf } from './lookup.js';
import { type OffsetKind, offsetCommands } from './offsets.js';
import { poll } from './poll.js';
import { send } from './send.js';

/** What runs on the thread that has the connection, as it changes nothing that the coordinator keeps. */
export const messageCommands: Entries<'ping' | 'send' | 'poll' | 'fetch' | 'flush' | OffsetKind, View> = {
  ...offsetCommands,
  send,
  poll,
  fetch,
  ping: immediate('anyone', () => undefined),
  flush: concurrent(Right.sendMessages, async ({ view, command }) => {
    const { log } = topicOf(view, command).partition(command.partitionId);
    // Without a sync there is nothing to do: whatever was acknowledged has been written.
    if (command.fsync) await log.flush();
  }),
};

/** Whether the coordinator may hold the command until it is cancelled. */
export function waits({ kind }: Command): boolean {
  return kind === 'request' || kind === 'takeRequests' || kind === 'watchGroup' || kind === 'watchCluster';
}

/** These change nothing that an acceptor knows of, so they wait for none. */
export function isRequestReply({ kind }: Command): boolean {
  return kind === 'request' || kind === 'takeRequests' || kind === 'reply';
}
