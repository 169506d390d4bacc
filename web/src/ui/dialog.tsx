/** One modal dialog at a time, and the line that says what it did. */

import type { ComponentChildren, VNode } from 'preact';
import { useEffect, useLayoutEffect, useRef } from 'preact/hooks';
import { session } from '../api/session.js';
import { quoted, shownName } from '../lib/names.js';
import { place } from '../lib/router.js';
import { Store, useStore } from '../lib/store.js';
import { type Loss, useUnsaved } from '../lib/unsaved.js';
import { reloadAll } from '../lib/use-resource.js';
import { Form, type FormProps, type Values } from './form.js';
import { Button } from './layout.js';
import { Modal, type ModalProps } from './modal.js';
import { agreesToLose, OpenQuestion } from './question.js';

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
      <OpenQuestion />
      <div class="toast" role="status">
        {current?.text}
      </div>
    </>
  );
}

/** While it has a `loss`, neither Escape nor leaving the page closes it without asking. */
export function Dialog({ loss, ...modal }: ModalProps & { loss?: Loss }) {
  useUnsaved(loss);
  // Only a draft outlasts the login. After a restore, the id in a waiting "Delete" could be another's.
  useEffect(() => session.subscribe(() => session.value || loss?.() || closeDialog()), [loss]);
  return <Modal {...modal} onDismiss={async () => (await agreesToLose([loss?.()])) && closeDialog()} />;
}

const entriesOf = (form: HTMLFormElement | null) => JSON.stringify(form && [...new FormData(form)]);

/** `onSubmit` resolves to a line that says what was done, or to the dialog that follows. */
export function FormDialog(
  props: ModalProps & Omit<FormProps, 'onSubmit'> & { onSubmit: (values: Values) => Promise<string | VNode> },
) {
  const form = useRef<HTMLFormElement>(null);
  const untouched = useRef('');
  useLayoutEffect(() => {
    untouched.current = entriesOf(form.current);
  }, []);
  const loss = () =>
    entriesOf(form.current) === untouched.current
      ? undefined
      : `What you entered in “${props.title}” is lost.`;
  const submit = async (values: Values) => {
    const own = shown.value;
    const outcome = await props.onSubmit(values);
    reloadAll();
    if (typeof outcome !== 'string') return openDialog(outcome);
    if (shown.value === own) closeDialog();
    announce(outcome);
  };
  return (
    <Dialog title={props.title} isWide={props.isWide} loss={loss}>
      <Form
        {...props}
        element={form}
        onSubmit={submit}
        cancel={<Button onClick={closeDialog}>Cancel</Button>}
      />
    </Dialog>
  );
}

/** A button for what cannot be undone. It asks first, with the focus on Cancel. */
export function Destroy(props: {
  verb: 'Delete' | 'Purge' | 'Stop';
  kind: string;
  name: string;
  /** What is lost. */
  children: ComponentChildren;
  run: () => Promise<unknown>;
}) {
  const { verb, kind, name } = props;
  const run = async () => {
    await props.run();
    return `${verb === 'Stop' ? 'Stopped' : `${verb}d`} the ${kind} ${quoted(name)}.`;
  };
  const ask = () =>
    openDialog(
      <FormDialog title={`${verb} this ${kind}?`} submit={verb} isDangerous onSubmit={run}>
        <p class="subject">{shownName(name)}</p>
        <p>{props.children}</p>
      </FormDialog>,
    );
  return (
    <Button look="danger" about={`${kind} ${shownName(name)}`} onClick={ask}>
      {verb}
    </Button>
  );
}
