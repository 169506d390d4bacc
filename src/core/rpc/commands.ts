import { BrokerError } from '../../protocol/errors.js';
import { oversizeOf, type Parcel } from '../../protocol/rpc.js';
import type { Client } from '../clients/client.js';
import { authorize } from '../commands/access.js';
import { type Entries, immediate } from '../commands/entry.js';
import { findTopic, missing, topicOf } from '../commands/lookup.js';
import { Right } from '../users/rights.js';
import { noReplier } from './exchange.js';
import type { Switchboard } from './switchboard.js';

function checkSize(parcel: Parcel): void {
  const problem = oversizeOf(parcel);
  if (problem) throw new BrokerError('tooBigMessagePayload', problem);
}

function replierOf({ participant }: Client, replierId: number) {
  const replier = participant?.repliers.get(replierId);
  return participant && replier
    ? { participant, replier }
    : missing('resourceNotFound', 'replier', replierId);
}

/** A replier's rights are checked when it is opened, and whenever they change. */
export const rpcCommands = (
  switchboard: Switchboard,
): Entries<'request' | 'openReplier' | 'takeRequests' | 'reply' | 'closeReplier'> => ({
  request: {
    access: Right.sendMessages,
    blocks: false,
    start(view, client, command, call) {
      checkSize(command);
      // The first replier creates the topic, so a caller that comes earlier gets the same answer.
      const topic = findTopic(view, command);
      if (topic === undefined) throw noReplier(command.topic);
      switchboard.request(client, topic.entry, command, call);
    },
  },

  openReplier: {
    access: Right.pollMessages,
    blocks: false,
    start(view, client, command, call) {
      // Or a user who may only read could take requests away and answer them.
      authorize(view.state, client, command, Right.sendMessages);
      const topic = topicOf(view, command).entry;
      const replierId = switchboard.open(client, topic);
      const announced = switchboard.announce(topic);
      if (announced) void announced.then(() => call.succeed(replierId));
      else call.succeed(replierId);
    },
  },

  takeRequests: {
    access: 'anyUser',
    blocks: false,
    start(_view, client, { replierId, count }, call) {
      const { replier } = replierOf(client, replierId);
      if (count === 0) throw new BrokerError('invalidMessagesCount', 'Ask for at least one request.');
      if (!replier.exchange.repliers.has(replier)) missing('resourceNotFound', 'open replier', replierId);
      if (replier.take) throw new BrokerError('busy', 'This replier is waiting for requests already.');
      replier.take = { count, call };
      call.cancel = () => replier.answerTake([]);
      replier.exchange.deal();
    },
  },

  reply: immediate('anyUser', ({ client, command }) => {
    const { participant, replier } = replierOf(client, command.replierId);
    checkSize(command);
    const outcome = command.failed
      ? new BrokerError('handlerFailed', Buffer.from(command.payload).toString())
      : command;
    replier.exchange.reply(replier, command.requestId, outcome);
    switchboard.tidy(participant, command.replierId);
  }),

  closeReplier: immediate('anyUser', ({ client, command }) => {
    const { participant, replier } = replierOf(client, command.replierId);
    replier.exchange.retire(replier);
    void switchboard.announce(replier.exchange.topic);
    switchboard.tidy(participant, command.replierId);
  }),
});
