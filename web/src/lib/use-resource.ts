import { useEffect, useState } from 'preact/hooks';
import { ApiError } from '../api/http.js';
import { Store } from './store.js';

export const REFRESH_MS = 3000;
const changes = new Store(0);

export const onReload = (listener: () => void) => changes.subscribe(listener);

/** Has everything on the page loaded again. */
export const reloadAll = () => changes.set(changes.value + 1);

/** After a failure that may pass, it holds both the error and the last data. */
export interface Resource<Data> {
  readonly data?: Data;
  readonly error?: Error;
}

/**
 * Starts afresh when `key` changes. Loads again, with the old data still shown, when `version` changes, and
 * every `refreshMs` (never, for 0) while the page is in view.
 */
export function useResource<Data>(
  key: string,
  load: () => Promise<Data>,
  refreshMs = REFRESH_MS,
  version = '',
): Resource<Data> {
  const [state, setState] = useState<Resource<Data> & { key?: string }>({});
  useEffect(() => {
    let timer: ReturnType<typeof setTimeout> | undefined;
    let latest = 0;
    const run = async () => {
      clearTimeout(timer);
      const mine = ++latest;
      const outcome: Resource<Data> = await load().then(
        (data) => ({ data }),
        (error) => ({ error }),
      );
      if (mine !== latest) return;
      const mayPass = outcome.error instanceof ApiError && outcome.error.mayPass;
      setState((old) => ({ key, data: mayPass && old.key === key ? old.data : undefined, ...outcome }));
      if (refreshMs > 0 && !document.hidden) timer = setTimeout(run, refreshMs);
    };
    run();
    const unsubscribe = onReload(run);
    const resume = () => refreshMs > 0 && !document.hidden && run();
    document.addEventListener('visibilitychange', resume);
    return () => {
      document.removeEventListener('visibilitychange', resume);
      latest += 1;
      clearTimeout(timer);
      unsubscribe();
    };
  }, [key, version]);
  return state.key === key ? state : {};
}
