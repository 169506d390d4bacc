import 'uplot/dist/uPlot.min.css';
import './styles/base.css';
import './styles/controls.css';
import './styles/shell.css';
import './styles/data.css';
import './styles/messages.css';
import { render } from 'preact';
import { ended, session } from './api/session.js';
import { keepFocusWithin } from './lib/focus.js';
import { startRouter } from './lib/router.js';
import { useStore } from './lib/store.js';
import { Login } from './pages/login.js';
import { Shell } from './shell.js';
import { agreesToLose } from './ui/question.js';

/** After a login has ended the pages stay, hidden, so that the same user finds its drafts and its place again. */
function App() {
  const current = useStore(session);
  const last = useStore(ended);
  const userId = (current ?? last)?.userId;
  return (
    <>
      <div hidden={!current}>{userId !== undefined && <Shell key={userId} userId={userId} />}</div>
      {!current && <Login />}
    </>
  );
}

const root = document.getElementById('app') as HTMLElement;
startRouter(agreesToLose);
keepFocusWithin(root);
render(<App />, root);
