/** What the stored list and the tail say when messages are not where a reader would expect them. */

export const LOSS = 'retention or a purge';

export const goneNote = (partitionId: number, from: number, to: number, cause = LOSS) =>
  `${to - from === 1 ? `Offset ${from}` : `Offsets ${from} to ${to - 1}`} of partition ${partitionId} ` +
  `${to - from === 1 ? 'is' : 'are'} gone, by ${cause}.`;

export function wentBackNote(partitionId: number, to?: number): string {
  const place = to === undefined ? '' : `, to offset ${to}`;
  const cause = to === 0 ? 'a restore, or when it is made anew' : 'a power cut or a restore';
  return (
    `History went back in partition ${partitionId}${place}, as after ${cause}. ` +
    'The messages that it lost are no longer shown, and new ones get their offsets.'
  );
}
