import type { ComponentChildren } from 'preact';
import { useEffect } from 'preact/hooks';
import { shownName } from '../lib/names.js';
import { Icon, type IconName } from './icon.js';

interface Titled {
  readonly title: string;
  readonly note?: ComponentChildren;
  readonly actions?: ComponentChildren;
  readonly children?: ComponentChildren;
}

export type Crumb = readonly [label: string, href: string];

export function Page({ title, note, actions, crumbs, children }: Titled & { crumbs?: readonly Crumb[] }) {
  useEffect(() => {
    document.title = `${shownName(title)} · Galgo`;
  }, [title]);
  return (
    <>
      <header class="heading">
        <div>
          {crumbs && (
            <nav class="crumbs" aria-label="Breadcrumbs">
              {crumbs.map(([label, target]) => (
                <a key={target} href={target}>
                  {shownName(label)}
                </a>
              ))}
            </nav>
          )}
          <h1>{shownName(title)}</h1>
          {note && <p class="muted">{note}</p>}
        </div>
        <div class="actions">{actions}</div>
      </header>
      {children}
    </>
  );
}

export function Card({ title, note, actions, children }: Partial<Titled>) {
  return (
    <section class="card" aria-label={title}>
      {title && (
        <header class="heading">
          <div>
            <h2>{title}</h2>
            {note && <p class="muted">{note}</p>}
          </div>
          <div class="actions">{actions}</div>
        </header>
      )}
      {children}
    </section>
  );
}

type Fact = readonly [label: string, value: ComponentChildren, detail?: string];

export function Facts({ facts, look = 'facts' }: { facts: readonly Fact[]; look?: 'facts' | 'tiles' }) {
  return (
    <dl class={look}>
      {facts.map(([label, value, detail]) => (
        <div key={label}>
          <dt>{label}</dt>
          <dd>
            {value}
            {detail && <small>{detail}</small>}
          </dd>
        </div>
      ))}
    </dl>
  );
}

export type Tone = 'good' | 'warn' | 'bad' | 'plain';

export const Badge = ({ tone, children }: { tone: Tone; children: string }) => (
  <span class={`badge ${tone}`}>{children}</span>
);

export function Button(props: {
  children: string;
  onClick: () => void;
  look?: 'primary' | 'danger' | 'primary danger';
  icon?: IconName;
  /** What it acts on, for those who cannot see its row. */
  about?: string;
  /** It does nothing for now. Unlike a disabled button, it keeps the keyboard's focus. */
  isIdle?: boolean;
}) {
  const { children, look, icon, about, isIdle, onClick } = props;
  return (
    <button
      type="button"
      class={look}
      aria-label={about && `${children} ${about}`}
      aria-disabled={isIdle}
      onClick={isIdle ? undefined : onClick}
    >
      {icon && <Icon name={icon} />}
      {children}
    </button>
  );
}
