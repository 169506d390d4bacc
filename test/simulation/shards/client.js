import assert from 'node:assert';
import { FrameFormat } from '../../../dist/kernel/layouts.js';
import { outcomesOf } from '../../../dist/protocol/receipts.js';
import { serialsOf } from './batches.js';

export const COMMITTING_KEY = 0;
/** All clients share it, and poll for what is next with auto-commit. */
const SHARED_KEY = 9;
/** A group's. Clients take each partition from one another, and go on as if they still owned it. */
const GROUP_KEY = 7;
/** Longer than any process lives. */
const FOR_EVER_MS = 3_600_000;

export function queryAt(clientId, offset) {
  const format = FrameFormat.batched;
  return {
    clientId,
    consumerKey: 0,
    strategy: 'offset',
    value: offset,
    autoCommit: false,
    generation: 0,
    format,
  };
}

/** One connection. It sends, reads and commits at random, and tells the ledgers what it is told. */
export class Client {
  #world;
  #process;
  #random;
  #port;
  /** Of its claims, by partition. */
  #generations = [];
  /** Replies that it has not read, while it stalls. */
  #unread;
  #waits = new Set();
  #hasLeft = false;
  /** Where its next poll in sequence starts, by partition. */
  #positions = [];

  constructor(world, process, id) {
    this.id = id;
    this.#world = world;
    this.#process = process;
    this.#random = world.random;
    this.#port = id % process.ports.length;
  }

  act() {
    const roll = this.#random.below(110);
    const ledger = this.#random.pick(this.#world.ledgers);
    if (roll < 30) this.send(ledger, this.#world.newBatch(ledger));
    else if (roll < 36) this.#resend(ledger);
    else if (roll < 54) this.#poll(ledger);
    else if (roll < 56) this.#pollByTime(ledger);
    else if (roll < 60) this.#pollNext(ledger);
    else if (roll < 76) this.#fetch();
    else if (roll < 84) this.#commit(ledger);
    else if (roll < 87) this.#askForOffset(ledger);
    else if (roll < 89) this.#flush(ledger);
    else if (roll < 90) this.#shrink(ledger);
    else if (roll < 91) this.#purge(ledger);
    else if (roll < 93) this.#random.pick([...this.#waits])?.cancel();
    else if (roll < 96) this.#unread ??= [];
    else if (roll < 100) this.readReplies();
    else this.#actAsMember(ledger);
  }

  /** Ends a stall. The bytes must still be what they were. */
  readReplies() {
    const unread = this.#unread ?? [];
    this.#unread = undefined;
    for (const read of unread) read();
  }

  leave() {
    this.#hasLeft = true;
    for (const wait of this.#waits) wait.cancel();
    this.#process.ports[this.#port].dropClient(this.id);
    this.readReplies();
  }

  send(ledger, batch) {
    const { arena } = this.#process;
    const { messages, producer } = batch;
    for (const message of messages) message.port ??= this.#port;
    const sent = batch.isKafkas ? arena.writeKafka(messages, producer) : arena.write(messages, producer);
    const acknowledged = (receipt) => {
      const outcomeOf = outcomesOf(typeof receipt === 'number' ? { firstOffset: receipt } : receipt);
      arena.free(sent);
      for (const [index, { serial }] of messages.entries())
        ledger.acknowledged(outcomeOf(index).offset, serial);
    };
    const refused = ({ code }) => {
      arena.free(sent);
      return this.#world.producers.wasRefused(ledger, producer, code);
    };
    const name = `send ${messages.map(({ serial }) => serial)}${producer ? ` as ${producer.id}:${producer.sequence}` : ''}`;
    this.#partitionOf(ledger).append(sent, this.id, this.#call(name, ledger, acknowledged, refused));
    // A poll sees what its client sent before it.
    if (this.#random.chance(0.1)) this.#poll(ledger);
  }

  #resend(ledger) {
    const batch = this.#world.oldBatch(ledger);
    if (batch) this.send(ledger, batch);
  }

  #poll(ledger) {
    const { partitionId } = ledger.spec;
    const offset = this.#offsetIn(ledger);
    const bounds = this.#bounds();
    const isOwed = bounds.waitMs === 0 && offset < this.#partitionOf(ledger).nextOffset;
    const call = this.#call(`poll ${offset}+${bounds.count}`, ledger, (reply) => {
      assert(reply.count <= bounds.count, 'a poll got more than it asked for');
      this.#positions[partitionId] = reply.nextOffset;
      const isGone = this.#partitionOf(ledger).firstOffset > offset || ledger.cut;
      assert(
        reply.count > 0 || !isOwed || isGone || this.#hasLeft,
        'a poll got none of the messages there are',
      );
      this.#take(ledger, reply, offset);
    });
    const held = this.#partitionOf(ledger).poll(queryAt(this.id, offset), bounds, call);
    this.#noteWait(call, held, bounds, [[ledger, offset]]);
  }

  #pollByTime(ledger) {
    const query = { ...queryAt(this.id, this.#world.someTime()), strategy: 'timestamp' };
    const call = this.#call('poll by time', ledger, (reply) => this.#take(ledger, reply, reply.firstOffset));
    this.#partitionOf(ledger).poll(query, { ...this.#bounds(), waitMs: 0 }, call);
  }

  #pollNext(ledger) {
    const query = { ...queryAt(this.id, 0), consumerKey: SHARED_KEY, strategy: 'next', autoCommit: true };
    const { handedOut } = this.#process;
    const call = this.#call('poll next', ledger, (reply) => {
      for (let offset = reply.firstOffset; offset < reply.nextOffset; offset++) {
        const place = `${ledger.spec.partitionId}:${offset}`;
        // A purge forgets the consumer, and one that fails keeps the messages.
        assert(!handedOut.has(place) || ledger.purgedSerial > 0, `auto-commit handed out ${place} twice`);
        handedOut.add(place);
      }
      this.#take(ledger, reply, reply.firstOffset);
    });
    this.#partitionOf(ledger).poll(query, { ...this.#bounds(), waitMs: 0 }, call);
  }

  #actAsMember(ledger) {
    const { partitionId } = ledger.spec;
    const fence = this.#process.fences[partitionId];
    if (!this.#generations[partitionId] || this.#random.chance(0.2))
      this.#generations[partitionId] = ++fence.given;
    const generation = this.#generations[partitionId];
    const isStale = generation < fence.seen;
    const accepted = () => {
      assert(!isStale, 'a former owner got past the fence');
      if (generation > fence.seen)
        Object.assign(fence, { seen: generation, sinceSerial: this.#world.counts.messages });
    };
    const refused = ({ code }) => code === 'partitionNotOwned' && generation < fence.given;
    const partition = this.#partitionOf(ledger);
    if (this.#random.chance(0.5)) {
      const name = this.#nameOf(`commit as owner ${generation}`, ledger);
      return this.#process.await(
        name,
        partition.storeOffset(GROUP_KEY, -1, false, generation),
        accepted,
        refused,
      );
    }
    const polled = (reply) => {
      const isLate = generation < fence.seen && serialsOf(reply).some((serial) => serial > fence.sinceSerial);
      assert(!isLate, 'a former owner got past the fence, by a poll that was held');
      if (!this.#hasLeft) accepted();
      this.#take(ledger, reply, reply.firstOffset);
    };
    const query = {
      ...queryAt(this.id, 0),
      consumerKey: GROUP_KEY,
      strategy: 'next',
      autoCommit: true,
      generation,
    };
    const bounds = { ...this.#bounds(), waitMs: this.#random.pick([0, 50]) };
    partition.poll(query, bounds, this.#call(`poll as owner ${generation}`, ledger, polled, refused));
  }

  #fetch() {
    const places = this.#world.ledgers.map((ledger) => [ledger, this.#offsetIn(ledger)]);
    const bounds = { ...this.#bounds(), count: this.#random.pick([5, 1000]) };
    const queries = places.map(([ledger, offset]) => ({
      partition: this.#partitionOf(ledger),
      query: queryAt(this.id, offset),
      maxBytes: bounds.maxBytes,
    }));
    const name = `client ${this.id}: fetch ${places.map(([, offset]) => offset)} for ${bounds.minCount}`;
    const call = this.#process.call(name, (outcomes) => {
      for (const [index, outcome] of outcomes.entries()) {
        if (outcome instanceof Error) this.#process.checkCause(outcome);
        else if (outcome) this.#take(places[index][0], outcome, places[index][1]);
      }
    });
    this.#noteWait(call, this.#process.ports[this.#port].fetch(queries, bounds, call), bounds, places);
  }

  #noteWait(call, held, { waitMs, minCount, count }, places) {
    if (waitMs < FOR_EVER_MS || !this.#process.calls.has(call)) return;
    let isCancelled = false;
    const ahead = ([ledger, offset]) => {
      const { firstOffset, nextOffset } = this.#partitionOf(ledger);
      return Math.max(0, nextOffset - Math.max(offset, firstOffset));
    };
    call.mayWait = () =>
      !isCancelled && places.reduce((sum, place) => sum + ahead(place), 0) < Math.min(minCount, count);
    call.cancel = () => {
      isCancelled = true;
      this.#waits.delete(call);
      if (this.#process.calls.has(call)) held.cancel();
    };
    this.#waits.add(call);
  }

  #take(ledger, reply, askedOffset) {
    if (reply.count === 0) return reply.release();
    assert(reply.firstOffset >= askedOffset, 'a reader got messages from before its offset');
    ledger.checkRemoved(askedOffset, reply.firstOffset);
    const serials = serialsOf(reply);
    for (const [index, serial] of serials.entries()) ledger.read(reply.firstOffset + index, serial);
    // A partition whose sync failed at the start still serves what it has.
    if (ledger.settings.persistMessages && this.#process.disk.faultCount === 0)
      ledger.synced(reply.nextOffset);
    if (!this.#unread) return reply.release();
    this.#unread.push(() => {
      assert.deepEqual(serialsOf(reply), serials, 'a reader got a garbled reply, as its slab was reused');
      reply.release();
    });
  }

  #commit(ledger) {
    if (ledger.writtenEnd === 0) return;
    const offset = this.#random.below(ledger.writtenEnd);
    const storing = this.#committingEnd(ledger).storeOffset(COMMITTING_KEY, offset, true);
    this.#await(`commit ${offset}`, ledger, storing, ledger.committing(offset));
  }

  #askForOffset(ledger) {
    const asking = this.#committingEnd(ledger).storedOffset(COMMITTING_KEY);
    this.#await('stored offset', ledger, asking, ledger.askingForOffset());
  }

  #flush(ledger) {
    const end = ledger.writtenEnd;
    this.#await('flush', ledger, this.#partitionOf(ledger).flush(), () => ledger.synced(end));
  }

  #shrink(ledger) {
    if (ledger.isCapped) this.#await('shrink', ledger, this.#partitionOf(ledger).shrinkTo(5000));
  }

  #purge(ledger) {
    ledger.purgedSerial = this.#world.counts.messages + 0.5;
    ledger.purgeCount += 1;
    this.#await(
      'purge',
      ledger,
      this.#process.partitions[ledger.spec.partitionId].purge(),
      () => ledger.purgeCount--,
    );
  }

  #offsetIn(ledger) {
    const roll = this.#random.below(10);
    if (roll < 4) return this.#positions[ledger.spec.partitionId] ?? 0;
    return roll < 7 ? ledger.writtenEnd : this.#random.below(ledger.writtenEnd);
  }

  #bounds() {
    const random = this.#random;
    return {
      count: random.pick([1, 2, 10, 1000]),
      maxBytes: random.pick([1000, 1 << 20, 1 << 20]),
      waitMs: random.pick([0, 0, 0, 5, FOR_EVER_MS]),
      minCount: random.pick([1, 1, 2, 4]),
    };
  }

  #partitionOf(ledger) {
    return this.#process.partitionsByPort[this.#port][ledger.spec.partitionId];
  }

  /** Only one port's calls have an order. */
  #committingEnd(ledger) {
    return this.#process.partitionsByPort.at(-1)[ledger.spec.partitionId];
  }

  #call(action, ledger, ...handlers) {
    return this.#process.call(this.#nameOf(action, ledger), ...handlers);
  }

  #await(action, ledger, promise, succeeded) {
    this.#process.await(this.#nameOf(action, ledger), promise, succeeded);
  }

  #nameOf(action, ledger) {
    return `client ${this.id}, partition ${ledger.spec.partitionId}: ${action}`;
  }
}
