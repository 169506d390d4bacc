import type { ComponentChildren } from 'preact';
import { useRef, useState } from 'preact/hooks';
import { download } from '../lib/bytes.js';
import { closeDialog, Dialog } from './dialog.js';
import { Field } from './form.js';
import { Button } from './layout.js';
import { Notice } from './states.js';

export function Copyable({ label, text, file }: { label: string; text: string; file?: string }) {
  const area = useRef<HTMLTextAreaElement>(null);
  const [outcome, setOutcome] = useState('');
  const copy = async () => {
    area.current?.select();
    try {
      await navigator.clipboard.writeText(text);
      setOutcome('Copied.');
    } catch {
      // Pages served without TLS from another machine get no clipboard.
      setOutcome('Selected: press Ctrl+C or ⌘C.');
    }
  };
  return (
    <>
      <Field label={label}>
        {(links) => <textarea {...links} ref={area} readOnly rows={file ? 6 : 2} value={text} />}
      </Field>
      <div class="actions start">
        <Button about={label} onClick={copy}>
          Copy
        </Button>
        {file && <Button onClick={() => download(file, text)}>{`Download ${file}`}</Button>}
        <small role="status">{outcome}</small>
      </div>
    </>
  );
}

export function SecretDialog(props: { title: string; secret: string; children: ComponentChildren }) {
  return (
    <Dialog title={props.title} isWide loss={() => `The ${props.secret} cannot be shown again.`}>
      <div class="form">
        <Notice tone="warn">
          Save the {props.secret} now. It is shown once, and the broker keeps no copy.
        </Notice>
        {props.children}
        <footer class="actions">
          <Button look="primary" onClick={closeDialog}>
            Done
          </Button>
        </footer>
      </div>
    </Dialog>
  );
}
