import { writeSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { systemCode } from '../../base/errors.js';
import { printable } from '../../base/printable.js';
import { encodeText } from '../formats.js';
import type { PluginContext, Sink } from '../plugin.js';

const FULL_PIPE_PAUSE_MS = 5;
/** A pipe takes this much in one piece, so that lines do not mix with those of other writers. */
const ATOMIC_BYTES = 4096;

/** Writes to the descriptor itself: a thread's `process.stdout` only queues, and a kill would lose the queue. */
export function sink(_options: unknown, { format, signal }: PluginContext): Sink {
  return {
    async write(records) {
      const lines = records.map(({ value }) =>
        value instanceof Uint8Array
          ? Buffer.from(value).toString('base64')
          : printable(encodeText(value, format)),
      );
      const bytes = Buffer.from(`${lines.join('\n')}\n`);
      for (let at = 0; at < bytes.length; ) {
        const wholeLinesEnd = bytes.lastIndexOf('\n', at + ATOMIC_BYTES - 1) + 1;
        const end = wholeLinesEnd > at ? wholeLinesEnd : bytes.indexOf('\n', at) + 1;
        try {
          at += writeSync(1, bytes, at, end - at);
        } catch (error) {
          if (systemCode(error) !== 'EAGAIN') throw error;
          await sleep(FULL_PIPE_PAUSE_MS, undefined, { signal });
        }
      }
    },
  };
}
