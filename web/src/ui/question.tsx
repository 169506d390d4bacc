/** A question of yes or no, above whatever else is open. */

import { useEffect } from 'preact/hooks';
import { session } from '../api/session.js';
import { Store, useStore } from '../lib/store.js';
import { unsavedWork } from '../lib/unsaved.js';
import { Button } from './layout.js';
import { Modal } from './modal.js';

interface Question {
  readonly title: string;
  /** On the button that says yes. */
  readonly verb: string;
  /** What a yes leads to, a paragraph each. With none, nothing is asked. */
  readonly consequences: readonly (string | false | undefined)[];
}

const asked = new Store<(Question & { answer(isYes: boolean): void }) | undefined>(undefined);

export async function agrees(question: Question): Promise<boolean> {
  const consequences = question.consequences.filter(Boolean);
  if (consequences.length === 0) return true;
  asked.value?.answer(false);
  return new Promise<boolean>((resolve) => {
    const answer = (value: boolean) => {
      asked.set(undefined);
      resolve(value);
    };
    asked.set({ ...question, consequences, answer });
  });
}

/** A form that this ends stays as it is, and shows no error. */
export class Declined extends Error {}

export async function requireAgreement(question: Question): Promise<void> {
  if (!(await agrees(question))) throw new Declined();
}

export const agreesToLose = (consequences: Question['consequences'] = unsavedWork()) =>
  agrees({ title: 'Discard this?', verb: 'Discard', consequences });

export function OpenQuestion() {
  const question = useStore(asked);
  useEffect(() => () => asked.value?.answer(false), []);
  useEffect(() => session.subscribe(() => session.value || asked.value?.answer(false)), []);
  if (!question) return null;
  const decline = () => question.answer(false);
  return (
    <Modal title={question.title} onDismiss={decline}>
      <div class="form">
        {question.consequences.map((text) => (
          <p key={text}>{text}</p>
        ))}
        <footer class="actions">
          <Button onClick={decline}>Go back</Button>
          <Button look="primary danger" onClick={() => question.answer(true)}>
            {question.verb}
          </Button>
        </footer>
      </div>
    </Modal>
  );
}
