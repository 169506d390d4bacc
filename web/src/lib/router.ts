import { Store } from './store.js';

function currentSegments(): string[] {
  try {
    return location.hash.slice(1).split('/').filter(Boolean).map(decodeURIComponent);
  } catch {
    return [location.hash];
  }
}

export const place = new Store(currentSegments());
addEventListener('hashchange', () => place.set(currentSegments()));

export const href = (...segments: (string | number)[]) => `#/${segments.map(encodeURIComponent).join('/')}`;

export function go(target: string): void {
  location.hash = target;
}
