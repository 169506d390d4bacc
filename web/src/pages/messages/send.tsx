import { useState } from 'preact/hooks';
import { call } from '../../api/session.js';
import { fromHex, toBase64, utf8 } from '../../lib/bytes.js';
import { FormDialog } from '../../ui/dialog.js';
import { type Choices, Field, Input, Select, type Values } from '../../ui/form.js';
import { Button } from '../../ui/layout.js';
import { HEADER_KINDS, headerField } from './headers.js';

const FORMATS: Choices = Object.entries({
  text: 'Text',
  json: 'JSON',
  hex: 'Hex',
  tombstone: 'None: delete the key',
});
const DESTINATIONS: Choices = Object.entries({
  balanced: 'Any partition',
  partition_id: 'One partition',
  messages_key: 'By key',
});
const KEY_FORMATS: Choices = Object.entries({ text: 'Text', hex: 'Hex' });
const KINDS: Choices = HEADER_KINDS.map((kind) => [kind, kind]);

interface Receipt {
  readonly confirmations: [{ partition_id: number; base_offset: number; duplicates?: { offset: number }[] }];
}

function payloadOf(format: string, text: string): Uint8Array {
  if (format === 'hex') return fromHex(text, 'The payload');
  try {
    if (format === 'json') JSON.parse(text);
  } catch (error) {
    const place = /line \d+ column \d+/.exec((error as Error).message)?.[0];
    throw new Error(`The payload is not JSON${place ? `, at ${place}` : ''}. Mend it, or send it as text.`);
  }
  return utf8(text);
}

function envelopeOf(values: Values, headerRows: readonly number[]) {
  const kind = values('destination');
  const typedKey = values('messages_key');
  const key = toBase64(values('key_format') === 'hex' ? fromHex(typedKey, 'The key') : utf8(typedKey));
  // Without a partition, a message goes by its key if it has one.
  const partitioning =
    kind === 'partition_id'
      ? { kind, value: headerField('uint32', values(kind), 'The partition').value }
      : { kind: 'balanced', value: '' };
  const id = values('id').trim() || undefined;
  if (id) headerField('uint128', id, 'The id');
  const headers = headerRows.map((row) => ({
    key: headerField('string', values(`key-${row}`), "A header's name"),
    value: headerField(values(`kind-${row}`), values(`value-${row}`), `The header “${values(`key-${row}`)}”`),
  }));
  const format = values('format');
  const content =
    format === 'tombstone' ? { deleted: true } : { payload: toBase64(payloadOf(format, values('payload'))) };
  return {
    partitioning,
    messages: [
      { id, key: key || undefined, ...content, user_headers: headers.length > 0 ? headers : undefined },
    ],
  };
}

export function SendMessage(props: {
  path: string;
  needsKey: boolean;
  onSent: (partitionId: number) => void;
}) {
  const { path, onSent } = props;
  const [destination, setDestination] = useState(props.needsKey ? 'messages_key' : 'balanced');
  const [isTombstone, setTombstone] = useState(false);
  const pickFormat = (format: string) => {
    setTombstone(format === 'tombstone');
    if (format === 'tombstone' && destination === 'balanced') setDestination('messages_key');
  };
  const [headerRows, setHeaderRows] = useState<number[]>([]);
  const send = async (values: Values) => {
    const { confirmations } = await call<Receipt>(`POST ${path}/messages`, envelopeOf(values, headerRows));
    const [{ partition_id, base_offset, duplicates }] = confirmations;
    // As an error, so that the draft stays for another id.
    if (duplicates?.[0]) {
      throw new Error(
        `Not stored: partition ${partition_id} already has a message with this id, at offset ${duplicates[0].offset}.`,
      );
    }
    onSent(partition_id);
    return `Sent to partition ${partition_id}, at offset ${base_offset}.`;
  };
  return (
    <FormDialog title="Send a message" submit="Send" isWide onSubmit={send}>
      <Field label="Payload">
        {(links) => (
          <textarea {...links} name="payload" rows={7} spellcheck={false} disabled={isTombstone} required />
        )}
      </Field>
      <div class="pairs">
        <Select label="Format" name="format" choices={FORMATS} onPick={pickFormat} />
        <Input label="Message id" name="id" inputMode="numeric" placeholder="A new one" />
        <Select
          label="Send to"
          name="destination"
          choices={isTombstone ? DESTINATIONS.slice(1) : DESTINATIONS}
          value={destination}
          onPick={setDestination}
        />
        {destination === 'partition_id' && (
          <Input label="Partition" name={destination} type="number" min={0} required />
        )}
        {destination !== 'balanced' && (
          <>
            <Input label="Key" name="messages_key" required={destination === 'messages_key' || isTombstone} />
            <Select label="Key format" name="key_format" choices={KEY_FORMATS} />
          </>
        )}
      </div>
      {headerRows.map((row) => (
        <div key={row} class="row">
          <Input label="Header" name={`key-${row}`} required />
          <Select label="Type" name={`kind-${row}`} choices={KINDS} />
          <Input label="Value" name={`value-${row}`} required />
          <Button about="the header" onClick={() => setHeaderRows(headerRows.filter((each) => each !== row))}>
            Remove
          </Button>
        </div>
      ))}
      <div class="actions start">
        <Button icon="plus" onClick={() => setHeaderRows([...headerRows, (headerRows.at(-1) ?? 0) + 1])}>
          Add a header
        </Button>
      </div>
    </FormDialog>
  );
}
