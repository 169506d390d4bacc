/** A form saves only what was edited in it, so that it undoes nothing that others did while it was open. */
import { quoted } from '../lib/names.js';
import type { Values } from './form.js';
import { requireAgreement } from './question.js';

export interface Editable<Resource> {
  /** The name of its field. */
  readonly key: string;
  readonly label: string;
  textOf(resource: Resource): string;
  /** Tidies what was typed, or throws to refuse it. */
  read?(typed: string): string;
}

/** Asks before it lets an edit replace another's to the same field. `current` is the resource as it is now. */
export async function editsOf<Resource>(
  fields: readonly Editable<Resource>[],
  values: Values,
  opened: Resource,
  reload: () => Promise<Resource>,
) {
  // A field drops the line breaks of the text that it is given, which is no edit.
  const edited = fields.filter((field) => values(field.key) !== field.textOf(opened).replace(/[\r\n]/g, ''));
  const edits = Object.fromEntries(edited.map(({ key, read = String }) => [key, read(values(key))]));
  const current = await reload();
  const conflict = (field: Editable<Resource>) => {
    const [before, theirs, mine = ''] = [field.textOf(opened), field.textOf(current), edits[field.key]];
    if (theirs === before || theirs === mine) return undefined;
    return `${field.label} went from ${quoted(before)} to ${quoted(theirs)} while this form was open. Saving makes it ${quoted(mine)}.`;
  };
  await requireAgreement({
    title: 'Someone else changed this',
    verb: 'Overwrite',
    consequences: edited.map(conflict),
  });
  return { edits, current };
}
