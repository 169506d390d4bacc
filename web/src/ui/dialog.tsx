/** One modal dialog at a time, and the line that says what it did. */
import type { ComponentChildren, VNode } from 'preact';
import { useEffect, useId, useLayoutEffect, useRef } from 'preact/hooks';
import { place } from '../lib/router.js';
import { Store, useStore } from '../lib/store.js';
import { reloadAll } from '../lib/use-resource.js';
import { Form, type FormProps, type Values } from './form.js';
import { Button } from './layout.js';

const TOAST_MS = 5000;
const shown = new Store<VNode | undefined>(undefined);
const toast = new Store<{ text: string } | undefined>(undefined);

export const openDialog = (dialog: VNode) => shown.set(dialog);
export const closeDialog = () => shown.set(undefined);
export const announce = (text: string) => toast.set({ text });
place.subscribe(closeDialog);

export function Overlays() {
  const dialog = useStore(shown);
  const current = useStore(toast);
  useEffect(() => closeDialog, []);
  useEffect(() => {
    const timer = setTimeout(() => toast.set(undefined), TOAST_MS);
    return () => clearTimeout(timer);
  }, [current]);
  return (
    <>
      {dialog}
      <div class="toast" role="status">
        {current?.text}
      </div>
    </>
  );
}

interface DialogProps {
  readonly title: string;
  readonly isWide?: boolean;
  readonly children?: ComponentChildren;
}

export function Dialog({ title, isWide, children }: DialogProps) {
  const element = useRef<HTMLDialogElement>(null);
  const id = useId();
  useLayoutEffect(() => {
    const dialog = element.current as HTMLDialogElement;
    dialog.showModal();
    // Closing, unlike removing, gives the focus back to what opened it.
    return () => dialog.close();
  }, []);
  return (
    <dialog
      ref={element}
      class={isWide ? 'wide' : ''}
      aria-labelledby={id}
      onCancel={closeDialog}
      onClose={({ currentTarget }) => currentTarget.isConnected && closeDialog()}
    >
      <h2 id={id}>{title}</h2>
      {children}
    </dialog>
  );
}

/** `onSubmit` resolves to a line that says what was done, or to the dialog that follows. */
export function FormDialog(
  props: DialogProps &
    Omit<FormProps, 'onSubmit'> & { onSubmit: (values: Values) => Promise<string | VNode> },
) {
  const submit = async (values: Values) => {
    const own = shown.value;
    const outcome = await props.onSubmit(values);
    reloadAll();
    if (typeof outcome !== 'string') return openDialog(outcome);
    if (shown.value === own) closeDialog();
    announce(outcome);
  };
  return (
    <Dialog title={props.title} isWide={props.isWide}>
      <Form {...props} onSubmit={submit} cancel={<Button onClick={closeDialog}>Cancel</Button>} />
    </Dialog>
  );
}

/** A button for what cannot be undone. It asks first, with the focus on Cancel. */
export function Destroy(props: {
  verb: 'Delete' | 'Purge' | 'Stop';
  kind: string;
  name: string;
  /** What is lost. */
  children: string;
  run: () => Promise<unknown>;
}) {
  const { verb, kind, name } = props;
  const run = async () => {
    await props.run();
    return `${verb === 'Stop' ? 'Stopped' : `${verb}d`} the ${kind} “${name}”.`;
  };
  const ask = () =>
    openDialog(
      <FormDialog title={`${verb} this ${kind}?`} submit={verb} isDangerous onSubmit={run}>
        <p class="subject">{name}</p>
        <p>{props.children}</p>
      </FormDialog>,
    );
  return (
    <Button look="danger" about={`${kind} ${name}`} onClick={ask}>
      {verb}
    </Button>
  );
}
