import { render } from 'preact';

render(<h1>Galgo</h1>, document.getElementById('app') as HTMLElement);
