type Field = string | null | undefined;

/** HTTP's dates are all in GMT, though the oldest of their three forms does not say so. */
const timeOf = (date: string) => Date.parse(date.endsWith('GMT') ? date : `${date} GMT`);

/** The pause that a `Retry-After` field asks for. A date is taken by the server's own clock, its `Date` field. */
export function retryAfterMs(retryAfter: Field, date: Field): number | undefined {
  if (!retryAfter) return undefined;
  if (/^\d+(\.\d+)?$/.test(retryAfter)) return Number(retryAfter) * 1000;
  const pauseMs = timeOf(retryAfter) - ((date && timeOf(date)) || Date.now());
  return Number.isNaN(pauseMs) ? undefined : Math.max(0, pauseMs);
}
