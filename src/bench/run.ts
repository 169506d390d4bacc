import { randomBytes } from 'node:crypto';
import { availableParallelism, cpus, release, type } from 'node:os';
import { Piscina } from 'piscina';
import type { Connection, ConnectionOptions, InTopic } from '../client/index.js';
import { DAY_MS } from '../config/quantities.js';
import type { ActorResult } from './actors.js';
import { addTallies } from './payloads.js';
import { type PhaseResult, type PhaseSetup, runPhase } from './phase.js';
import { type Actor, consumersOf, groupName, type Plan, producersOf, SCENARIOS } from './plan.js';
import type { Report } from './report.js';

export interface Target {
  readonly route: Pick<ConnectionOptions, 'host' | 'port' | 'addresses' | 'path' | 'transport' | 'tls'>;
  /** Logged in. Whoever opened it closes it. */
  readonly admin: Connection;
  /** These three are known only of the benchmark's own broker. */
  readonly shards?: number;
  readonly acceptors?: number;
  readonly cpuSeconds?: () => Promise<number>;
}

export interface RunOptions {
  /** For the actors. By default half of the cores, which leaves the rest to a local broker. */
  readonly threads?: number | undefined;
  readonly remark?: string | undefined;
  readonly signal?: AbortSignal | undefined;
  readonly onProgress?: (fraction: number, label: string) => void;
}

/** Returns how many messages were read back. Throws unless each reader read exactly what its stream was sent. */
export function verify(results: readonly ActorResult[]): number {
  const readerOf = (actor: Actor) => (actor.role === 'consumer' ? actor.reader : actor.id);
  const readers = new Map(
    results.flatMap(({ actor, read }) => (read ? [[readerOf(actor), actor.stream]] : [])),
  );
  let total = 0;
  for (const [reader, stream] of readers) {
    const sent = addTallies(
      results.flatMap(({ actor, written }) => (written && actor.stream === stream ? written : [])),
    );
    const got = addTallies(
      results.flatMap(({ actor, read }) => (read && readerOf(actor) === reader ? read : [])),
    );
    if (got.messages !== sent.messages)
      throw new Error(`Stream ${stream} was sent ${sent.messages} messages, but ${got.messages} were read.`);
    if (got.fingerprint !== sent.fingerprint)
      throw new Error(`The messages read from stream ${stream} are not those that were sent.`);
    total += got.messages;
  }
  return total;
}

/** Runs `work`, then `cleanUp`. When both fail, the first failure is the one that explains. */
async function cleaningUp<Result>(
  work: () => Promise<Result>,
  cleanUp: () => Promise<unknown>,
): Promise<Result> {
  const result = await work().catch(async (error) => {
    await cleanUp().catch(() => {});
    throw error;
  });
  await cleanUp();
  return result;
}

const uniqueName = () => `bench-${randomBytes(6).toString('hex')}`;

function withTopics<Result>(
  admin: Connection,
  plan: Plan,
  work: (topics: InTopic[]) => Promise<Result>,
): Promise<Result> {
  const prefix = uniqueName();
  const created: string[] = [];
  const create = async () => {
    const topics: InTopic[] = [];
    // The broker's own retention could take messages before they are checked.
    const options = { durability: plan.durability, message_expiry: Infinity, max_topic_size: Infinity };
    for (let index = 0; index < plan.streams; index++) {
      const { id: stream, name } = await admin.createStream(`${prefix}-${index}`);
      created.push(name);
      const { id: topic } = await admin.createTopic(stream, 'load', {
        partitionCount: plan.partitions,
        options,
      });
      for (let reader = index; reader < plan.consumerGroups; reader += plan.streams) {
        await admin.createGroup(stream, topic, groupName(reader));
      }
      topics.push({ stream, topic });
    }
    return work(topics);
  };
  return cleaningUp(create, () => Promise.all(created.map((name) => admin.deleteStream(name))));
}

/** A fill at full speed for a duration would take paced consumers many times that long to read. */
function fillPlan(plan: Plan): Plan {
  const { durationMs, rateLimitBytesPerSecond } = plan;
  if (durationMs === undefined || rateLimitBytesPerSecond === undefined) return plan;
  const roundBytes = (plan.consumerGroups || plan.consumers) * plan.batchMessages * plan.messageBytes;
  return { ...plan, batches: Math.ceil((rateLimitBytesPerSecond * durationMs) / 1000 / roundBytes) };
}

/** Writes and reads everything. Which of that is measured depends on the scenario. */
async function runScenario(setup: PhaseSetup, onProgress: (fraction: number, label: string) => void) {
  const { measures } = SCENARIOS[setup.plan.scenario];
  const [producers, consumers] = [producersOf(setup.plan), consumersOf(setup.plan)];
  const plan = measures === 'read' ? fillPlan(setup.plan) : setup.plan;
  const phase = (label: string, actors: Actor[], isMeasured: boolean, earlier?: PhaseResult) =>
    runPhase(
      { ...setup, plan },
      {
        actors,
        pacedRole: isMeasured ? actors[0]?.role : undefined,
        earlier: earlier?.actors ?? [],
        onProgress: (fraction) => onProgress(fraction, label),
      },
    );
  if (measures === 'both' || measures === 'round-trip') {
    const measured = await phase(
      'writing and reading',
      measures === 'both' ? [...producers, ...consumers] : producers,
      true,
    );
    return { ...measured, verifiedMessages: verify(measured.actors) };
  }
  const isWrite = measures === 'write';
  const write = await phase(isWrite ? 'writing' : 'filling', producers, isWrite);
  const read = await phase(isWrite ? 'checking' : 'reading', consumers, !isWrite, write);
  return { ...(isWrite ? write : read), verifiedMessages: verify([...write.actors, ...read.actors]) };
}

export function actorPool(threads = Math.max(1, availableParallelism() >> 1)): PhaseSetup['pool'] {
  const filename = new URL('./actors.js', import.meta.url).href;
  return new Piscina({ filename, minThreads: threads, maxThreads: threads });
}

export function describeMachine(): string {
  return `${availableParallelism()} × ${cpus()[0]?.model ?? 'CPU'}, ${type()} ${release()}, Node ${process.versions.node}`;
}

function transportName({ transport = 'tcp', tls }: Target['route']): string {
  return tls && transport !== 'quic' ? `${transport}+tls` : transport;
}

/** Everything that a run creates on the broker has a name of its own, and is deleted at the end. */
export async function runBenchmark(plan: Plan, target: Target, options: RunOptions = {}): Promise<Report> {
  const { admin, route, shards, acceptors, cpuSeconds } = target;
  const { signal, remark, onProgress = () => {}, threads } = options;
  const startedAt = new Date().toISOString();
  // Actors log in with a token, since a thousand password hashes would take longer than the run.
  const tokenName = uniqueName();
  const connection: ConnectionOptions = {
    ...route,
    token: await admin.createToken(tokenName, { expiryMs: DAY_MS + 2 * (plan.durationMs ?? 0) }),
  };
  const pool = actorPool(threads);
  const run = (runPlan: Plan, report: typeof onProgress) =>
    withTopics(admin, runPlan, (topics) =>
      runScenario({ plan: runPlan, topics, connection, pool, signal, cpuSeconds }, report),
    );
  const measure = async () => {
    if (plan.warmupMs > 0)
      await run({ ...plan, batches: undefined, durationMs: plan.warmupMs }, (fraction) =>
        onProgress(fraction, 'warming up'),
      );
    return run(plan, onProgress);
  };
  const result = await cleaningUp(measure, () => Promise.all([pool.destroy(), admin.deleteToken(tokenName)]));
  const gigabytes = (Math.max(...result.roles.map(({ messages }) => messages)) * plan.messageBytes) / 1e9;
  return {
    format: 1,
    transport: transportName(route),
    startedAt,
    remark,
    machine: describeMachine(),
    plan,
    shards,
    acceptors,
    brokerCpuSecondsPerGigabyte: result.cpuSeconds === undefined ? undefined : result.cpuSeconds / gigabytes,
    verifiedMessages: result.verifiedMessages,
    roles: result.roles,
  };
}
