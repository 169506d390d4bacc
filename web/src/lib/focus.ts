const REGIONS = 'tr, fieldset, form, section, dialog, main';

/**
 * When the focused element is removed, a browser sends the keyboard back to the top of the document.
 * This gives the focus to the nearest region that is left instead.
 */
export function keepFocusWithin(root: HTMLElement): void {
  let trail: HTMLElement[] = [];
  /** For a dialog that outlives the button that opened it. */
  let pageTrail: HTMLElement[] = [];
  root.addEventListener('focusin', (event) => {
    trail = event.composedPath().filter((each) => each instanceof HTMLElement);
    if (!trail[0]?.closest('dialog')) pageTrail = trail;
  });
  new MutationObserver(() => {
    if (document.activeElement !== document.body || trail[0]?.isConnected !== false) return;
    const region = [...trail, ...pageTrail].find((each) => each.isConnected && each.matches(REGIONS));
    region?.setAttribute('tabindex', '-1');
    region?.focus({ preventScroll: true });
  }).observe(root, { childList: true, subtree: true });
}
