import type { ComponentChildren } from 'preact';
import { useId, useLayoutEffect, useRef } from 'preact/hooks';
import { session } from '../api/session.js';
import { useStore } from '../lib/store.js';

export interface ModalProps {
  readonly title: string;
  readonly isWide?: boolean;
  readonly children?: ComponentChildren;
}

/** Open for as long as it is rendered: Escape only calls `onDismiss`. It steps aside for the login form. */
export function Modal({ title, isWide, onDismiss, children }: ModalProps & { onDismiss: () => void }) {
  const element = useRef<HTMLDialogElement>(null);
  const id = useId();
  const isLoggedIn = useStore(session) !== undefined;
  useLayoutEffect(() => {
    const dialog = element.current as HTMLDialogElement;
    if (isLoggedIn) dialog.showModal();
    // Closing, unlike removing, gives the focus back to what opened it.
    return () => dialog.close();
  }, [isLoggedIn]);
  return (
    <dialog
      ref={element}
      class={isWide ? 'wide' : ''}
      aria-labelledby={id}
      onKeyDown={(event) => {
        if (event.key !== 'Escape' || event.isComposing) return;
        // A browser lets a page refuse "cancel" only once in a row.
        event.preventDefault();
        onDismiss();
      }}
      onClose={({ currentTarget }) => {
        if (!currentTarget.isConnected || currentTarget.open || !isLoggedIn) return;
        currentTarget.showModal();
        onDismiss();
      }}
    >
      <h2 id={id}>{title}</h2>
      {children}
    </dialog>
  );
}
