import { Store } from './store.js';

const STORAGE_KEY = 'galgo.theme';
const prefersDark = matchMedia('(prefers-color-scheme: dark)');
const systemTheme = () => (prefersDark.matches ? 'dark' : 'light');

export const theme = new Store('');

function apply(): void {
  const name = localStorage.getItem(STORAGE_KEY) ?? systemTheme();
  document.documentElement.dataset.theme = name;
  theme.set(name);
}

/** Going back to the system's theme follows the system again. */
export function switchTheme(): void {
  const next = theme.value === 'dark' ? 'light' : 'dark';
  if (next === systemTheme()) localStorage.removeItem(STORAGE_KEY);
  else localStorage.setItem(STORAGE_KEY, next);
  apply();
}

prefersDark.addEventListener('change', apply);
apply();
