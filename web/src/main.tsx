import 'uplot/dist/uPlot.min.css';
import './styles/base.css';
import './styles/controls.css';
import './styles/shell.css';
import './styles/data.css';
import './styles/messages.css';
import { render } from 'preact';
import { session } from './api/session.js';
import { useStore } from './lib/store.js';
import { Login } from './pages/login.js';
import { Shell } from './shell.js';

function App() {
  const current = useStore(session);
  return current ? <Shell key={current.userId} userId={current.userId} /> : <Login />;
}

render(<App />, document.getElementById('app') as HTMLElement);
