import { FrameFormat } from '../../../dist/kernel/layouts.js';
import { BrokerError } from '../../../dist/protocol/errors.js';
import { outcomesOf } from '../../../dist/protocol/receipts.js';
import { messagesOf } from '../shards/batches.js';
import { queryAt } from '../shards/client.js';

const CONSUMER_KEY = 1;
const MAX_UNANSWERED_BATCHES = 3;
const NOTHING_DONE = ['notLeader', 'tooFewCopies'];
const OUT_OF_SEQUENCE = ['sequenceGap', 'unknownProducer'];
const EXPECTED = [
  ...NOTHING_DONE,
  ...OUT_OF_SEQUENCE,
  'outcomeUnknown',
  'requestAlreadyApplied',
  'transientNotAccepted',
];

/**
 * The clients of one partition. Each call goes to the process that it is given, which may only believe that it leads, and
 * resolves with its value or the code of its refusal.
 */
export class Clients {
  #world;
  #history;
  #producer;
  #committed = new Set([undefined]);
  #isCommitting = false;

  constructor(world, history) {
    this.#world = world;
    this.#history = history;
    this.#newProducer();
  }

  get unacknowledgedCount() {
    return this.#producer.batches.length;
  }

  act(life) {
    const { random } = this.#world;
    const history = this.#history;
    const roll = random.below(100);
    if (roll < 45) this.produce(life);
    else if (roll < 55) this.send(life);
    else if (roll < 68)
      this.poll(life, Math.max(0, history.messages.length - random.below(12)), random.pick([0, 0, 300]));
    else if (roll < 78) this.poll(life);
    else if (roll < 87) this.commit(life);
    else if (roll < 94) this.storedOffset(life);
    else if (history.isCompacted) this.#call(life, 'compact', (partition) => partition.compact());
    else if (history.isPurged && roll < 97) this.purge(life);
    else if (history.isCapped) this.#call(life, 'shrink', (partition) => partition.shrinkTo(1500));
  }

  /** A plain batch, which is never sent again. */
  async send(life, messages = this.#newMessages()) {
    const outcome = await this.#append(life, messages);
    if (NOTHING_DONE.includes(outcome)) for (const message of messages) message.isRefused = true;
    return outcome;
  }

  /** The idempotent producer sends again what has failed, and unless it `onlyResends` one more batch. */
  produce(life, onlyResends = false) {
    const producer = this.#producer;
    const { id, batches } = producer;
    if (!onlyResends && batches.length < MAX_UNANSWERED_BATCHES) {
      const messages = this.#newMessages(id);
      batches.push({ messages, sequence: producer.sequence });
      producer.sequence += messages.length;
    }
    const due = batches.filter((batch) => batch.sentTo !== life);
    return Promise.all(due.map((batch) => this.#sendInSequence(life, producer, batch)));
  }

  /** Without `offset`, the last message. */
  poll(life, offset, waitMs = 0) {
    const history = this.#history;
    const floors = this.#floorsFor(life);
    return this.#call(
      life,
      `poll ${offset ?? 'last'}`,
      (partition) => pollOf(partition, offset, { count: offset === undefined ? 1 : 20, waitMs }),
      (messages, epoch) => history.read(offset, messages, floors, epoch),
    );
  }

  async commit(life) {
    const history = this.#history;
    const { resetCount, messages } = history;
    if (this.#isCommitting || messages.length === 0) return undefined;
    const offset = messages.length - 1;
    this.#isCommitting = true;
    this.#committed.add(offset);
    const outcome = await this.#call(
      life,
      `commit ${offset}`,
      (partition) => partition.storeOffset(CONSUMER_KEY, offset, true),
      (_, epoch) => resetCount === history.resetCount && history.commit.raise(epoch, offset + 1),
      ['invalidOffset'],
    );
    this.#isCommitting = false;
    return outcome;
  }

  storedOffset(life) {
    const history = this.#history;
    const { resetCount } = history;
    const { commit } = this.#floorsFor(life);
    const check = (offset = -1) => {
      if (resetCount === history.resetCount && offset + 1 < commit)
        history.fail(`lost: the consumer is at ${offset}, and had committed ${commit - 1}`);
      if (offset >= 0 && !this.#committed.has(offset) && history.voidEpoch === 0)
        history.fail(`the consumer is at ${offset}, which it never committed`);
    };
    return this.#call(life, 'stored offset', (partition) => partition.storedOffset(CONSUMER_KEY), check);
  }

  purge(life) {
    const history = this.#history;
    const { end } = this.#floorsFor(life);
    history.purging(this.#world.counts.messages);
    return this.#call(
      life,
      'purge',
      (partition) => partition.purge(),
      (_, epoch) => history.start.raise(epoch, end),
    );
  }

  #floorsFor(life) {
    return this.#history.floorsAt(life.ledEpochs[this.#history.index] ?? 0);
  }

  #newProducer() {
    this.#producer = {
      id: ++this.#world.counts.producers,
      sequence: 0,
      batches: [],
      voidEpoch: this.#history.voidEpoch,
    };
  }

  #newMessages(producerId) {
    const { random, counts } = this.#world;
    const { isCompacted, sent } = this.#history;
    return Array.from({ length: 1 + random.below(3) }, () => {
      const isTombstone = isCompacted && random.chance(0.25);
      const bytes = isTombstone ? 0 : 1 + random.below(random.chance(0.05) ? 3000 : 100);
      const key = isCompacted ? `k${random.below(6)}` : undefined;
      const message = { serial: ++counts.messages, bytes, key, isTombstone, producerId };
      sent.set(message.serial, message);
      return message;
    });
  }

  async #sendInSequence(life, producer, batch) {
    const history = this.#history;
    const isOldest = producer.batches[0] === batch;
    batch.sentTo = life;
    const epoch = life.ledEpochs[history.index];
    const outcome = await this.#append(life, batch.messages, { id: producer.id, sequence: batch.sequence });
    if (batch.sentTo === life) batch.sentTo = undefined;
    if (typeof outcome !== 'string' || outcome === 'requestAlreadyApplied') {
      producer.batches = producer.batches.filter(({ sequence }) => sequence > batch.sequence);
      producer.epoch = Math.max(producer.epoch ?? 0, life.ledEpochs[history.index]);
    } else if (OUT_OF_SEQUENCE.includes(outcome) && isOldest && !(epoch < producer.epoch)) {
      if (producer.voidEpoch === history.voidEpoch && !history.mayForgetProducers)
        this.#world.site.found(
          new Error(`partition ${history.index}: producer ${producer.id} is forgotten: ${outcome}`),
        );
      if (producer === this.#producer) this.#newProducer();
    }
    return outcome;
  }

  #append(life, messages, producer) {
    const { arena, counts } = this.#world;
    const sent = arena.write(messages, producer);
    const name = `send ${messages.map(({ serial }) => serial)}${producer ? ` as ${producer.id}:${producer.sequence}` : ''}`;
    const acknowledged = (receipt, epoch) => {
      const outcomeOf = outcomesOf(typeof receipt === 'number' ? { firstOffset: receipt } : receipt);
      for (const [index, message] of messages.entries()) {
        if (!message.isAcknowledged) counts.acknowledged += 1;
        this.#history.acknowledged(message, outcomeOf(index).offset, epoch);
      }
    };
    const begin = (partition) => new Promise((succeed, fail) => partition.append(sent, 1, { succeed, fail }));
    return this.#call(life, name, begin, acknowledged).finally(() => arena.free(sent));
  }

  #call(life, name, begin, check, alsoExpected = []) {
    const history = this.#history;
    const { index } = history;
    const { trace } = life.node;
    const firstEpoch = life.ledEpochs[index] ?? 0;
    trace?.(`partition ${index} > ${name}`);
    return new Promise((resolve) => {
      const abandon = () => resolve('outcomeUnknown');
      const answer = (handle) => (outcome) => {
        if (life.disk.isDead) return;
        life.calls.delete(abandon);
        trace?.(`partition ${index} < ${name}: ${outcome?.code ?? JSON.stringify(outcome)}`);
        try {
          resolve(handle(outcome));
        } catch (error) {
          this.#world.site.found(error);
        }
      };
      const succeeded = (value) => {
        if (firstEpoch > history.voidEpoch) check?.(value, life.ledEpochs[index]);
        return value;
      };
      const refused = (error) => {
        if (EXPECTED.includes(error.code) || alsoExpected.includes(error.code)) return error.code;
        if (
          error instanceof BrokerError &&
          (life.isStopping || life.disk.faultCount > 0 || life.node.isDamaged)
        )
          return 'outcomeUnknown';
        throw error;
      };
      abandon.call = `partition ${index}: ${name}`;
      life.calls.add(abandon);
      begin(life.process.partitions[index]).then(answer(succeeded), answer(refused));
    });
  }
}

function pollOf(partition, offset, bounds) {
  const query = {
    ...queryAt(1, offset ?? 0),
    format: FrameFormat.keyed,
    ...(offset === undefined && { strategy: 'last' }),
  };
  return new Promise((resolve, fail) => {
    const succeed = (reply) => {
      try {
        resolve(messagesOf(reply));
      } catch (error) {
        fail(error);
      }
      reply.release();
    };
    partition.poll(
      query,
      { maxBytes: 1 << 20, minCount: bounds.waitMs > 0 ? 1 : 0, ...bounds },
      { succeed, fail },
    );
  });
}

/** All that a partition holds. */
export async function readWhole(partition) {
  const storedOffset = await partition.storedOffset(CONSUMER_KEY);
  const messages = [];
  for (;;) {
    const more = await pollOf(partition, (messages.at(-1)?.offset ?? -1) + 1, { count: 1000, waitMs: 0 });
    if (more.length === 0)
      return { messages, storedOffset, firstOffset: partition.firstOffset, nextOffset: partition.nextOffset };
    messages.push(...more);
  }
}
