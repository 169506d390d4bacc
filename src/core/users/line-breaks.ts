/** A secret that comes from a file or a variable often ends so, and nothing shows it. */
export const endsInLineBreak = (text: string) => /[\r\n]$/.test(text);

/** A sentence to add to a refusal, or nothing. */
export function lineBreakHint(what: string, text: string): string {
  return endsInLineBreak(text) ? ` The ${what} that was sent ends in a line break.` : '';
}
