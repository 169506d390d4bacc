import { useEffect, useLayoutEffect, useRef, useState } from 'preact/hooks';
import { loadMe, type Me, MeContext } from './api/me.js';
import { logOut } from './api/session.js';
import { shownName } from './lib/names.js';
import { href, place, type Query, query } from './lib/router.js';
import { useStore } from './lib/store.js';
import { switchTheme, theme } from './lib/theme.js';
import { useResource } from './lib/use-resource.js';
import { SECTIONS } from './sections.js';
import { Overlays } from './ui/dialog.js';
import { Icon } from './ui/icon.js';
import { Button, Card, Page } from './ui/layout.js';
import { agreesToLose } from './ui/question.js';
import { Empty, Loaded, Needs } from './ui/states.js';

const RIGHTS_REFRESH_MS = 10_000;

function Sidebar({ me, current }: { me: Me; current: string }) {
  const [isOpen, setOpen] = useState(false);
  useEffect(() => place.subscribe(() => setOpen(false)), []);
  const otherTheme = useStore(theme) === 'dark' ? 'Light theme' : 'Dark theme';
  return (
    <aside class={isOpen ? 'sidebar open' : 'sidebar'}>
      <div class="brand">
        <img src="icon.svg" alt="" width="28" height="28" />
        Galgo
        <button type="button" aria-label="Menu" aria-expanded={isOpen} onClick={() => setOpen(!isOpen)}>
          <Icon name={isOpen ? 'close' : 'menu'} />
        </button>
      </div>
      <nav aria-label="Sections">
        {SECTIONS.map(({ name, title, needs }) => (
          <a key={name} href={href(name)} aria-current={name === current ? 'page' : undefined}>
            <Icon name={name} />
            {title}
            {needs && !me.can(needs[0]) && <Icon name="lock" />}
          </a>
        ))}
      </nav>
      <nav class="account" aria-label="Account">
        <a href={href('users', me.id)}>
          <span class="avatar" aria-hidden="true">
            {[...me.username][0]}
          </span>
          <span class="cut">{shownName(me.username)}</span>
        </a>
        <Button icon="theme" onClick={switchTheme}>
          {otherTheme}
        </Button>
        <Button icon="logout" onClick={async () => (await agreesToLose()) && logOut()}>
          Log out
        </Button>
      </nav>
    </aside>
  );
}

function contentOf(me: Me, name: string, segments: string[], within: Query) {
  const section = SECTIONS.find((each) => each.name === name);
  if (section && (!section.needs || me.can(section.needs[0]))) return section.page(segments, within);
  return (
    <Page title={section?.title ?? 'Not found'}>
      <Card>
        {section?.needs ? <Needs flag={section.needs[1]} /> : <Empty title="There is no such page" />}
      </Card>
    </Page>
  );
}

function Frame({ me }: { me: Me }) {
  const [name = me.can('readServers') ? 'overview' : 'streams', ...segments] = useStore(place);
  const within = useStore(query);
  const main = useRef<HTMLElement>(null);
  // As a page load would. A topic's tabs, which come after these segments, keep the focus.
  useLayoutEffect(() => {
    main.current?.focus({ preventScroll: true });
    scrollTo(0, 0);
  }, [[name, ...segments.slice(0, 3)].join('/')]);
  return (
    <MeContext.Provider value={me}>
      <button type="button" class="skip" onClick={() => main.current?.focus()}>
        Skip to the content
      </button>
      <div class="frame">
        <Sidebar me={me} current={name} />
        <main ref={main} tabIndex={-1}>
          {contentOf(me, name, segments, within)}
        </main>
      </div>
      <Overlays />
    </MeContext.Provider>
  );
}

export function Shell({ userId }: { userId: number }) {
  const me = useResource('me', () => loadMe(userId), RIGHTS_REFRESH_MS);
  if (me.data) return <Frame me={me.data} />;
  return (
    <main class="login">
      <Loaded from={me}>{() => null}</Loaded>
      {me.error && <Button onClick={logOut}>Log out</Button>}
    </main>
  );
}
