/** What stands where data would: loading, empty, refused and failed. */
import type { ComponentChildren } from 'preact';
import { ApiError } from '../api/http.js';
import { type Resource, reloadAll } from '../lib/use-resource.js';
import { Icon, type IconName } from './icon.js';

export function Empty(props: { title: string; icon?: IconName; children?: ComponentChildren }) {
  return (
    <div class="state">
      <Icon name={props.icon ?? 'empty'} />
      <strong>{props.title}</strong>
      <div>{props.children}</div>
    </div>
  );
}

export function Needs({ flag, children }: { flag: string; children?: ComponentChildren }) {
  return (
    <Empty icon="lock" title="You lack a permission for this">
      It needs <code>{flag}</code>, which an administrator can give you. {children}
    </Empty>
  );
}

export function Notice({ tone, children }: { tone?: 'bad' | 'warn'; children: ComponentChildren }) {
  return (
    <p class={`notice ${tone ?? ''}`} role={tone === 'bad' ? 'alert' : undefined}>
      {children}
    </p>
  );
}

const TITLES: Record<number, string> = {
  0: 'No connection',
  403: 'You lack a permission for this',
  404: 'Not found',
};

function Failure({ error }: { error: Error }) {
  const status = error instanceof ApiError ? error.status : -1;
  return (
    <div role="alert">
      <Empty icon={status === 403 ? 'lock' : 'alert'} title={TITLES[status] ?? 'This could not be loaded'}>
        <p>{error.message.startsWith('Nothing matches') ? 'It may have been deleted.' : error.message}</p>
        <button type="button" onClick={reloadAll}>
          Try again
        </button>
      </Empty>
    </div>
  );
}

export function Loaded<Data>(props: { from: Resource<Data>; children: (data: Data) => ComponentChildren }) {
  const { data, error } = props.from;
  if (data !== undefined) {
    return (
      <>
        {error && <Notice tone="bad">{error.message} What you see may be out of date.</Notice>}
        {props.children(data)}
      </>
    );
  }
  if (error) return <Failure error={error} />;
  return (
    <div class="state loading" role="status">
      <span class="spinner" />
      Loading…
    </div>
  );
}
