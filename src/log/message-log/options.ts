const MAX_TIMER_MS = 2 ** 31 - 1;
const MAX_SEGMENT_BYTES = 2 ** 30;

/** `Infinity` switches a limit or a timer off. */
export interface MessageLogOptions {
  /** A segment that has reached this size is sealed by the next write. Default 64 MiB, at most 1 GiB. */
  readonly segmentBytes?: number | undefined;
  /** The same for a number of entries. Off by default. */
  readonly segmentEntries?: number | undefined;
  /** Every such write resolves only once it is on disk: 1 means each. Off by default. */
  readonly flushEveryWrites?: number | undefined;
  /** How long a write may wait for a flush to start. Default 1,000. */
  readonly flushIntervalMs?: number | undefined;
  /** A segment is deleted once its newest entry is this old. Off by default. */
  readonly retentionMs?: number | undefined;
  /** The oldest sealed segments are deleted while the log is larger. Off by default. */
  readonly retentionBytes?: number | undefined;
  /** How often retention is applied. Default 5,000. */
  readonly retentionIntervalMs?: number | undefined;
  /** Hears of a cut tail, of damage and of failures in the background. Default `process.emitWarning`. */
  readonly onWarning?: ((message: string) => void) | undefined;
}

export type Settings = { readonly [Key in keyof MessageLogOptions]-?: NonNullable<MessageLogOptions[Key]> };

/** A whole number from 1 to `most`, or `Infinity`. */
export function limitOf(
  name: string,
  value: unknown,
  fallback: number,
  most = Number.MAX_SAFE_INTEGER,
): number {
  if (value === undefined) return fallback;
  if (
    typeof value === 'number' &&
    (value === Infinity || (Number.isInteger(value) && value >= 1 && value <= most))
  ) {
    return value;
  }
  throw new RangeError(
    `${name} must be a whole number from 1 to ${most}, or Infinity; it is ${String(value)}.`,
  );
}

export function settingsOf(options: MessageLogOptions): Settings {
  const limit = (name: keyof MessageLogOptions, fallback: number, most?: number) =>
    limitOf(name, options[name], fallback, most);
  const settings: Settings = {
    segmentBytes: limit('segmentBytes', 64 * 1024 * 1024, MAX_SEGMENT_BYTES),
    segmentEntries: limit('segmentEntries', Infinity),
    flushEveryWrites: limit('flushEveryWrites', Infinity),
    flushIntervalMs: limit('flushIntervalMs', 1000, MAX_TIMER_MS),
    retentionMs: limit('retentionMs', Infinity),
    retentionBytes: limit('retentionBytes', Infinity),
    retentionIntervalMs: limit('retentionIntervalMs', 5000, MAX_TIMER_MS),
    onWarning: options.onWarning ?? ((message) => process.emitWarning(message, 'MessageLogWarning')),
  };
  const unknown = Object.keys(options).find((name) => !Object.hasOwn(settings, name));
  if (unknown !== undefined) {
    throw new TypeError(
      `There is no option ${unknown}. The options are ${Object.keys(settings).join(', ')}.`,
    );
  }
  if (typeof settings.onWarning !== 'function') throw new TypeError('onWarning must be a function.');
  return settings;
}
