import { SingleBar } from 'cli-progress';

export interface Progress {
  update(fraction: number, label: string): void;
  stop(): void;
}

/** A bar on standard error. It is drawn only on a terminal, and leaves nothing behind. */
export function startProgress({ quiet }: { readonly quiet?: boolean }): Progress {
  if (quiet || !process.stderr.isTTY) return { update() {}, stop() {} };
  // Line wrapping stays on: a process that is killed could not turn it back on.
  const bar = new SingleBar({
    format: '{bar} {percentage}% {label}',
    barsize: 30,
    clearOnComplete: true,
    linewrap: true,
  });
  bar.start(1, 0, { label: '' });
  return {
    update: (fraction, label) => bar.update(Math.min(1, fraction), { label }),
    stop: () => bar.stop(),
  };
}
