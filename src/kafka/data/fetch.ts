import type { Hold } from '../../core/clients/client.js';
import type { LiveTopic } from '../../core/topics/live-topic.js';
import { Right } from '../../core/users/rights.js';
import { FrameFormat, KafkaBatch } from '../../kernel/layouts.js';
import { PrivateKernel } from '../../kernel/private-kernel.js';
import type { PolledMessages } from '../../protocol/message-data.js';
import type {
  FetchOutcome,
  FetchQuery,
  Listener,
  Partition,
  PollBounds,
  PollQuery,
} from '../../shards/partitions.js';
import { type Handler, handler, type KafkaCall, type KafkaHost } from '../handler.js';
import type { ReplyOf, RequestOf } from '../wire/api.js';
import { Fetch } from '../wire/data-apis.js';
import { ErrorCode, type Refusal, refusalOf, refuse } from '../wire/errors.js';
import { leaderEpochOf, readablePartition } from './leaders.js';

type Request = RequestOf<typeof Fetch>;
type Reply = ReplyOf<typeof Fetch>;
type Wanted = Request['topics'][number]['partitions'][number];

/** What a shard is asked to watch must fit its ring. */
const MAX_READ_PARTITIONS = 1000;
/** A fetch that cannot watch all its partitions looks at them this often. */
const CROWDED_WAIT_MS = 100;
/** Shards count messages, so `min_bytes` is divided by their mean size, or by this while there are none. */
const ASSUMED_MESSAGE_BYTES = 1024;
const MAX_COUNT = 2 ** 31 - 1;

/** Java's consumer throws on these in a fetch, where it should try again. */
const PASSING_ERRORS: readonly ErrorCode[] = [ErrorCode.requestTimedOut, ErrorCode.notEnoughReplicas];

let gapKernel: PrivateKernel | undefined;
let turn = 0;

/** A consumer only moves past offsets that a batch covers, so it would never reach the end of a log that ends in a gap. */
function gapBatch(offset: number, nextOffset: number): Buffer {
  gapKernel ??= new PrivateKernel();
  const at = gapKernel.reserve(KafkaBatch.sizeBytes);
  gapKernel.writeKafkaGap(at, offset, Math.min(nextOffset - offset, MAX_COUNT));
  return Buffer.from(gapKernel.bytes.subarray(at, at + KafkaBatch.sizeBytes));
}

/** For a log from an earlier cluster, whose epochs may be later than Metadata's. Clients would take that for stale. */
function withoutEpochs(batches: Buffer): Buffer {
  const { lengthAt, leaderEpochAt } = KafkaBatch;
  for (let at = 0; at < batches.length; at += leaderEpochAt + batches.readInt32BE(at + lengthAt))
    batches.writeInt32BE(-1, at + leaderEpochAt);
  return batches;
}

export function readFrom(clientId: number, value: number, format: FrameFormat): PollQuery {
  return { clientId, consumerKey: 0, strategy: 'offset', value, autoCommit: false, generation: 0, format };
}

/** One partition's part of the reply. */
class Section {
  readonly partitionId: number;
  errorCode: ErrorCode = ErrorCode.none;
  highWatermark = -1;
  lastStableOffset = -1;
  logStartOffset = -1;
  records: Uint8Array[] | undefined;
  /** Undefined if it was refused at once. */
  read: FetchQuery | undefined;
  outcome: FetchOutcome;
  readonly wanted: Wanted;

  constructor(wanted: Wanted) {
    this.partitionId = wanted.partitionId;
    this.wanted = wanted;
  }

  get offsetsAhead(): number {
    return this.read ? Math.max(0, this.read.partition.nextOffset - this.wanted.fetchOffset) : 0;
  }

  /** Notes where the partition stands now, and returns it if it can be read from the wanted offset. */
  check(log: Partition | Refusal): Partition | undefined {
    if ('errorCode' in log) {
      this.errorCode = log.errorCode;
      return undefined;
    }
    const { fetchOffset } = this.wanted;
    this.logStartOffset = log.firstOffset;
    this.highWatermark = log.nextOffset;
    this.lastStableOffset = this.highWatermark;
    if (fetchOffset >= this.logStartOffset && fetchOffset <= this.highWatermark) return log;
    this.errorCode = ErrorCode.offsetOutOfRange;
    return undefined;
  }

  take(outcome: PolledMessages | Error, hasOwnEpochs: boolean): void {
    const { fetchOffset } = this.wanted;
    if (outcome instanceof Error) {
      const { errorCode } = refusalOf(outcome);
      this.errorCode = PASSING_ERRORS.includes(errorCode) ? ErrorCode.notLeaderOrFollower : errorCode;
    } else if (outcome.count > 0) {
      const batches = outcome.bytes.subarray(outcome.startAt, outcome.endAt);
      this.records = [hasOwnEpochs ? batches : withoutEpochs(batches)];
    } else if (outcome.nextOffset > fetchOffset) {
      this.records = [gapBatch(fetchOffset, outcome.nextOffset)];
    }
  }
}

class Fetching implements Listener<FetchOutcome[]> {
  readonly #host: KafkaHost;
  readonly #request: Request;
  readonly #call: KafkaCall<Reply>;
  readonly #topics: { name: string; topicId: string; partitions: Section[] }[];
  #reading: Section[] = [];
  #waitMs: number;
  #hold: Hold | undefined;

  constructor(host: KafkaHost, request: Request, call: KafkaCall<Reply>) {
    this.#host = host;
    this.#request = request;
    this.#call = call;
    this.#waitMs = request.minBytes > 0 ? request.maxWaitMs : 0;
    this.#topics = request.topics.map(({ name, topicId, partitions }) => ({
      name,
      topicId,
      partitions: partitions.map((wanted) => new Section(wanted)),
    }));
  }

  start(): void {
    this.#eachSection((section, log) => {
      const partition = section.check(log);
      if (partition === undefined) {
        // A refusal is news that the client should not have to wait for.
        this.#waitMs = 0;
        return;
      }
      const { fetchOffset, maxBytes } = section.wanted;
      const query = readFrom(this.#call.client.id, fetchOffset, FrameFormat.kafka);
      section.read = { partition, query, maxBytes: Math.max(0, maxBytes) };
      this.#reading.push(section);
    });
    if (this.#reading.length > MAX_READ_PARTITIONS) this.#narrow();
    if (this.#reading.length === 0) {
      this.succeed([]);
      return;
    }
    const reads = this.#reading.map(({ read }) => read as FetchQuery);
    const cancel = () => held.cancel();
    if (this.#waitMs > CROWDED_WAIT_MS) this.#holdOrHurry(cancel);
    const held = this.#host.view.partitions.fetch(reads, this.#bounds(), this);
    this.#call.cancel = cancel;
  }

  /** A long wait keeps its request on the heap, so it counts against the bound on held polls. */
  #holdOrHurry(cancel: () => void): void {
    const { clients } = this.#host.view;
    const { client } = this.#call;
    const { topics, forgottenTopics } = this.#request;
    const partitionCount = this.#reading.length;
    const listsMore = forgottenTopics.length > 0 || topics.some(({ partitions }) => partitions.length === 0);
    if (listsMore || !clients.hasRoomToHold(client, partitionCount)) {
      this.#waitMs = CROWDED_WAIT_MS;
      return;
    }
    this.#hold = { partitionCount, reads: () => false, cancel };
    clients.hold(client, this.#hold);
  }

  #endHold(): void {
    if (this.#hold) this.#host.view.clients.release(this.#call.client, this.#hold);
  }

  #eachSection(
    visit: (section: Section, log: Partition | Refusal, topic: LiveTopic | Refusal) => void,
  ): void {
    const { view, topics } = this.#host;
    for (const ref of this.#topics) {
      const topic = topics.find(this.#call.client, ref, Right.pollMessages);
      for (const section of ref.partitions)
        visit(section, readablePartition(view, topic, section.wanted), topic);
    }
  }

  /** Keeps those that have something, from another start each time. */
  #narrow(): void {
    const ready = this.#reading.filter((section) => section.offsetsAhead > 0);
    const sections = ready.length > 0 ? ready : this.#reading;
    const first = (turn++ * MAX_READ_PARTITIONS) % sections.length;
    this.#reading = [...sections.slice(first), ...sections.slice(0, first)].slice(0, MAX_READ_PARTITIONS);
    this.#waitMs = Math.min(this.#waitMs, CROWDED_WAIT_MS);
  }

  #bounds(): PollBounds {
    const { minBytes, maxBytes } = this.#request;
    let aheadCount = 0;
    let storedBytes = 0;
    let storedCount = 0;
    for (const { read, offsetsAhead } of this.#reading) {
      const { sizeBytes, messageCount } = (read as FetchQuery).partition;
      aheadCount += offsetsAhead;
      storedBytes += sizeBytes;
      storedCount += messageCount;
    }
    const meanBytes = storedBytes > 0 && storedCount > 0 ? storedBytes / storedCount : ASSUMED_MESSAGE_BYTES;
    const minCount = Math.max(1, Math.ceil(minBytes / meanBytes));
    // Asking for just what is known to be there saves asking the shards what they have.
    const count = Math.min(aheadCount >= minCount ? aheadCount : Infinity, MAX_COUNT);
    return { count, maxBytes: Math.max(0, maxBytes), waitMs: this.#waitMs, minCount };
  }

  succeed(outcomes: FetchOutcome[]): void {
    this.#endHold();
    for (const [index, section] of this.#reading.entries()) section.outcome = outcomes[index];
    const release = () => {
      for (const outcome of outcomes) if (outcome && !(outcome instanceof Error)) outcome.release();
    };
    // Rights, the leader and the start may all have changed during the wait.
    this.#eachSection((section, log, topic) => {
      const partition = section.read && section.check(log);
      if (!partition || partition !== section.read?.partition || !section.outcome) return;
      const epoch = leaderEpochOf(this.#host.view, topic as LiveTopic, section.partitionId);
      section.take(section.outcome, partition.leaderEpoch <= epoch);
    });
    this.#call.succeed({ topics: this.#topics }, { release });
  }

  fail(error: unknown): void {
    this.#endHold();
    this.#call.fail(error);
  }
}

/** Every reply says that no session was made, so clients name all their partitions each time. */
export function fetchHandler(host: KafkaHost): Handler<Request, Reply> {
  return handler(Fetch, (request, call) => {
    if (request.sessionEpoch > 0) refuse('fetchSessionIdNotFound', 'Galgo keeps no fetch sessions.');
    new Fetching(host, request, call).start();
  });
}
