import { messageOf } from '../../base/errors.js';
import { openTopic } from '../../client/topics.js';
import { KiB } from '../../config/quantities.js';
import { AppError, chosen } from '../abi.js';
import { LOG_LEVELS, type LogPage, type LogRecord } from './messages.js';
import type { Calls, Run } from './run.js';

const MAX_KEPT_BYTES = 256 * KiB;
const MAX_RECORD_CHARACTERS = 8 * KiB;
const MAX_FIELDS = 32;

/** An application's latest records, numbered from zero. */
export class AppLog {
  /** Whether the last record for the log topic was refused. */
  isTopicFailing = false;
  readonly #kept: { readonly record: LogRecord; readonly bytes: number }[] = [];
  readonly #waiters = new Set<() => void>();
  #keptBytes = 0;
  #next = 0;

  add(record: LogRecord): void {
    const bytes = JSON.stringify(record).length;
    this.#kept.push({ record, bytes });
    this.#keptBytes += bytes;
    this.#next += 1;
    while (this.#keptBytes > MAX_KEPT_BYTES) this.#keptBytes -= this.#kept.shift()?.bytes ?? 0;
    this.wake();
  }

  wake(): void {
    for (const waiter of this.#waiters) waiter();
  }

  async waitFor(from: number, waitMs: number): Promise<void> {
    if (from < this.#next || waitMs === 0) return;
    await new Promise<void>((resolve) => {
      const done = () => {
        clearTimeout(timer);
        this.#waiters.delete(done);
        resolve();
      };
      const timer = setTimeout(done, waitMs);
      this.#waiters.add(done);
    });
  }

  page(from: number): Omit<LogPage, 'ended'> {
    const first = this.#next - this.#kept.length;
    const records = this.#kept.slice(Math.max(0, from - first)).map(({ record }) => record);
    return { records, missedCount: Math.max(0, first - from), next: this.#next };
  }
}

/** Names and values, each ended by a zero. */
export function pairsOf(text: string): [string, string][] {
  const parts = text.split('\0');
  if (parts.length % 2 === 0 || parts.pop() !== '') {
    throw new AppError('invalid', 'Fields come as a name and a value, each followed by a zero byte.');
  }
  return parts.flatMap((name, index) => (index % 2 === 0 ? [[name, parts[index + 1] as string]] : []));
}

/** A topic that refuses must not fail the guest, whose record has reached the broker's log. */
async function sendToTopic(run: Run, record: LogRecord): Promise<void> {
  const { app } = run;
  const target = app.spec.logTopic;
  if (target === undefined) return;
  try {
    const client = await run.client();
    const send = () => client.send({ ...target, key: app.root.spec.name }, [JSON.stringify(record)]);
    await send().catch(async (error) => {
      if (!/NotFound$/.test(error?.code)) throw error;
      await openTopic(client, { ...target, create: true });
      await send();
    });
    app.log.isTopicFailing = false;
  } catch (error) {
    if (!app.log.isTopicFailing)
      app.report('warn', `Records do not reach the log topic: ${messageOf(error)}`);
    app.log.isTopicFailing = true;
  }
}

export const logCalls: Calls<'log'> = {
  log(run, levelIndex, message, fieldText) {
    const level = chosen(LOG_LEVELS, levelIndex, 'A level');
    const fields = pairsOf(fieldText);
    if (fields.length > MAX_FIELDS || message.length + fieldText.length > MAX_RECORD_CHARACTERS) {
      throw new AppError(
        'limit',
        `A log record may have ${MAX_FIELDS} fields and ${MAX_RECORD_CHARACTERS} characters.`,
      );
    }
    return sendToTopic(
      run,
      run.app.record({ level, source: 'guest', message, fields: Object.fromEntries(fields) }),
    );
  },
};
