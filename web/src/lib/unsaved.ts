/** What is on the page and nowhere else: drafts, and secrets that are shown once. */
import { useLayoutEffect, useRef } from 'preact/hooks';

/** Says what would be lost just now, if anything would. */
export type Loss = () => string | undefined;

const losses = new Set<Loss>();

export const unsavedWork = () => [...losses].flatMap((loss) => loss() ?? []);

export function useUnsaved(loss: Loss | undefined): void {
  const latest = useRef(loss);
  latest.current = loss;
  useLayoutEffect(() => {
    const ask = () => latest.current?.();
    losses.add(ask);
    return () => void losses.delete(ask);
  }, []);
}

addEventListener('beforeunload', (event) => unsavedWork().length > 0 && event.preventDefault());
