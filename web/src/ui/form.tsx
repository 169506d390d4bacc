import type { ComponentChildren, ComponentProps, Ref } from 'preact';
import { useId, useState } from 'preact/hooks';
import { shownName } from '../lib/names.js';
import { plainWords } from '../lib/plain-words.js';
import { Declined } from './question.js';
import { Notice } from './states.js';

/** A field's text by its name; empty if there is no such field. */
export type Values = (name: string) => string;

export function valuesOf(form: HTMLFormElement): Values {
  const data = new FormData(form);
  return (name) => String(data.get(name) ?? '');
}

/** Fields are named as the keys of the request that they fill. */
function labelIn(form: HTMLFormElement, key: string): string | undefined {
  return (form.elements.namedItem(key) as HTMLInputElement | null)?.labels?.[0]?.textContent ?? undefined;
}

export interface FormProps {
  readonly submit: string;
  readonly isDangerous?: boolean;
  /** What it throws is shown, and what was typed stays. */
  readonly onSubmit: (values: Values) => Promise<unknown>;
  readonly children?: ComponentChildren;
}

export function Form({
  submit,
  isDangerous,
  onSubmit,
  cancel,
  element,
  children,
}: FormProps & { cancel?: ComponentChildren; element?: Ref<HTMLFormElement> }) {
  const [isBusy, setBusy] = useState(false);
  const [error, setError] = useState<string>();
  const run = async (form: HTMLFormElement) => {
    setBusy(true);
    setError(undefined);
    try {
      await onSubmit(valuesOf(form));
    } catch (failure) {
      const { message } = failure as Error;
      if (!(failure instanceof Declined)) setError(plainWords(message, (key) => labelIn(form, key)));
    }
    setBusy(false);
  };
  return (
    <form
      ref={element}
      class="form"
      onSubmit={(event) => {
        event.preventDefault();
        if (!isBusy) run(event.currentTarget);
      }}
    >
      {children}
      {error && <Notice tone="bad">{error}</Notice>}
      <footer class="actions">
        {cancel}
        <button type="submit" class={isDangerous ? 'primary danger' : 'primary'} aria-disabled={isBusy}>
          {submit}
        </button>
      </footer>
    </form>
  );
}

interface Labelled {
  readonly label: string;
  readonly hint?: string;
}

type Links = { id: string; 'aria-describedby': string | undefined };

export function Field({
  label,
  hint,
  children,
}: Labelled & { children: (links: Links) => ComponentChildren }) {
  const id = useId();
  return (
    <div class="field">
      <label for={id}>{label}</label>
      {children({ id, 'aria-describedby': hint && `${id}-hint` })}
      {hint && <small id={`${id}-hint`}>{hint}</small>}
    </div>
  );
}

export function Input({ label, hint, ...input }: Labelled & ComponentProps<'input'>) {
  return (
    <Field label={label} hint={hint}>
      {(links) => <input autocomplete="off" spellcheck={false} {...links} {...input} />}
    </Field>
  );
}

export type Choices = readonly (readonly [value: string, text: string])[];

/** It keeps its own choice, starting from `initial`, unless it is given a `value`. */
export function Select(
  props: Labelled & {
    choices: Choices;
    name?: string;
    initial?: string;
    value?: string;
    onPick?: (value: string) => void;
  },
) {
  const [own, setOwn] = useState(props.initial ?? props.choices[0]?.[0]);
  return (
    <Field label={props.label} hint={props.hint}>
      {(links) => (
        <select
          {...links}
          name={props.name}
          value={props.value ?? own}
          onChange={({ currentTarget: { value } }) => {
            setOwn(value);
            props.onPick?.(value);
          }}
        >
          {props.choices.map(([value, text]) => (
            <option key={value} value={value}>
              {shownName(text)}
            </option>
          ))}
        </select>
      )}
    </Field>
  );
}
