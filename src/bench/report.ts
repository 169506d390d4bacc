/** A run as it is saved. Later versions only add fields. */
import { mkdir, readFile, stat, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { z } from 'zod/v3';
import { decodeText } from '../config/text.js';

const point = z.tuple([z.number(), z.number()]);

const roleSchema = z.object({
  role: z.enum(['producer', 'consumer', 'producing-consumer']),
  actors: z.number(),
  messages: z.number(),
  /** From the common start until the role's last actor finished. */
  seconds: z.number(),
  messagesPerSecond: z.number(),
  /** Of payloads; a megabyte is 10^6 bytes. */
  megabytesPerSecond: z.number(),
  latencyMs: z.object({ p50: z.number(), p99: z.number(), p999: z.number(), max: z.number() }),
  /** Percentile, and latency in milliseconds. */
  percentiles: z.array(point),
  /** Seconds from the start, and megabytes a second since the point before. */
  timeline: z.array(point),
});

const reportSchema = z.object({
  format: z.literal(1),
  startedAt: z.string(),
  remark: z.string().optional(),
  /** Such as `tcp`, `websocket+tls` or `quic`. */
  transport: z.string().optional(),
  machine: z.string(),
  plan: z.object({
    scenario: z.string(),
    streams: z.number(),
    partitions: z.number(),
    messageBytes: z.number(),
    batchMessages: z.number(),
    rateLimitBytesPerSecond: z.number().optional(),
    durability: z.string().optional(),
  }),
  /** Known only of the benchmark's own broker. */
  shards: z.number().optional(),
  acceptors: z.number().optional(),
  brokerCpuSecondsPerGigabyte: z.number().optional(),
  verifiedMessages: z.number(),
  roles: z.array(roleSchema).min(1),
});

export type Report = z.infer<typeof reportSchema>;
export type RoleReport = Report['roles'][number];

const MAX_REPORT_BYTES = 4 * 1024 * 1024;

/** `path` is a run's directory, or the report.json in it. */
export async function readReport(path: string): Promise<Report> {
  try {
    const file = (await stat(path)).isDirectory() ? join(path, 'report.json') : path;
    if ((await stat(file)).size > MAX_REPORT_BYTES) throw new Error('it is larger than 4 MiB');
    const result = reportSchema.safeParse(JSON.parse(decodeText(await readFile(file), 'it')));
    if (result.success) return result.data;
    const [issue] = result.error.issues;
    throw new Error(`it is not a report of galgo bench (${issue?.path.join('.')}: ${issue?.message})`);
  } catch (error) {
    throw new Error(`Cannot read ${path}: ${(error as Error).message}`, { cause: error });
  }
}

/** Writes report.json and report.html into a new directory under `parent`, and returns its path. */
export async function saveReport(parent: string, name: string, data: unknown, html: string): Promise<string> {
  const directory = join(parent, `${new Date().toISOString().replace(/[-:]/g, '')}-${name}`);
  await mkdir(directory, { recursive: true });
  await writeFile(join(directory, 'report.json'), `${JSON.stringify(data)}\n`);
  await writeFile(join(directory, 'report.html'), html);
  return directory;
}
