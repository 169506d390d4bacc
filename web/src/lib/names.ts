/** Names as people type and read them. The broker takes any text, so two can differ by what nobody sees. */

/** Joiners and variation selectors are part of the spelling in many scripts, and of emoji. */
const UNSEEN = /^ +| +$| {2,}|(?<=[^\p{ASCII}\s])([\u200c\u200d]|\p{VS})|(?! )[\s\p{Cc}\p{DI}\u2800]/gu;

/** Spaces that would not show become ␣, and other unseen characters their code. */
export function shownName(name: string): string {
  return name.replace(UNSEEN, (found, spelling) => {
    if (spelling) return found;
    if (found[0] === ' ') return '␣'.repeat(found.length);
    return `\\u${found.codePointAt(0)?.toString(16).padStart(4, '0')}`;
  });
}

export const quoted = (name: string) => `“${shownName(name)}”`;

/** A name for something new or renamed, without the spaces around it. */
export function newName(typed: string): string {
  const name = typed.trim().replace(/\s+/g, ' ');
  if (name === '') throw new Error('A name needs more than spaces.');
  if (name === '.' || name === '..') throw new Error(`${quoted(name)} cannot be part of an address.`);
  if (shownName(name) !== name) throw new Error(`${quoted(name)} has a character that cannot be seen.`);
  return name;
}
