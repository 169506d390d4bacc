import { numberOption } from '../errors.js';
import type { Payload } from '../messages/batch.js';
import { type Codec, codecs } from '../messages/codecs.js';
import type { Compression } from '../messages/envelope.js';
import { TOPIC_OPTIONS, type TopicOptions } from '../topics.js';
import { optionCheck } from '../warnings.js';

export interface TableOptions<T = Buffer, Sent = T> extends TopicOptions {
  readonly codec?: Codec<Sent, T> | undefined;
  /** The most that keys and values may take, roughly. Beyond it the table fails with `bufferFull`. Default 1 GiB. */
  readonly maxBytes?: number | undefined;
  readonly compression?: Compression | undefined;
  /** 32 bytes, or their base64. Keys are not encrypted. */
  readonly encryptionKey?: Uint8Array | string | undefined;
  /** The most that a compressed value may expand to. Default 64 MiB. */
  readonly maxExpandedBytes?: number | undefined;
  /** Hears of each message with no key or an undecodable value, and of what listeners throw. The table goes on. */
  readonly onError?: ((error: unknown) => unknown) | undefined;
  /** Aborting it ends the loading, or closes the table. */
  readonly signal?: AbortSignal | undefined;
}

const checkOptions = optionCheck<TableOptions>('A table', {
  ...TOPIC_OPTIONS,
  codec: true,
  maxBytes: true,
  compression: true,
  encryptionKey: true,
  maxExpandedBytes: true,
  onError: true,
  signal: true,
});

export type TableSettings<T, Sent = never> = ReturnType<typeof tableSettings<T, Sent>>;

export function tableSettings<T, Sent>(options: TableOptions<T, Sent>) {
  checkOptions(options);
  const { stream, topic, create, compression, encryptionKey, maxExpandedBytes, onError, signal } = options;
  const codec = options.codec ?? (codecs.bytes as Codec<Payload, unknown> as Codec<Sent, T>);
  const wanted = create === true ? {} : create;
  const compacted = wanted && { ...wanted, options: { cleanup: 'compact', ...wanted.options } };
  return {
    reading: { stream, topic, encryptionKey, maxExpandedBytes },
    writing: { stream, topic, create: compacted, codec, compression, encryptionKey, storeKeys: true },
    codec,
    maxBytes: numberOption('maxBytes', options.maxBytes, 1024 ** 3),
    onError,
    signal,
  };
}
