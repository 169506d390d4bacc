import { useState } from 'preact/hooks';
import { call } from '../../api/session.js';
import { fromHex, toBase64, utf8 } from '../../lib/bytes.js';
import { FormDialog } from '../../ui/dialog.js';
import { type Choices, Field, Input, Select, type Values } from '../../ui/form.js';
import { Button } from '../../ui/layout.js';
import { HEADER_KINDS, headerField } from './headers.js';

const FORMATS: Choices = Object.entries({ text: 'Text', json: 'JSON', hex: 'Hex' });
const DESTINATIONS: Choices = Object.entries({
  balanced: 'Any partition',
  partition_id: 'One partition',
  messages_key: 'By key',
});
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
  const [type, what] = kind === 'partition_id' ? ['uint32', 'The partition'] : ['string', 'The key'];
  const target = kind === 'balanced' ? '' : headerField(type, values(kind), what).value;
  const id = values('id').trim() || undefined;
  if (id) headerField('uint128', id, 'The id');
  const headers = headerRows.map((row) => ({
    key: headerField('string', values(`key-${row}`), "A header's name"),
    value: headerField(values(`kind-${row}`), values(`value-${row}`), `The header “${values(`key-${row}`)}”`),
  }));
  const payload = toBase64(payloadOf(values('format'), values('payload')));
  return {
    partitioning: { kind, value: target },
    messages: [{ id, payload, user_headers: headers.length > 0 ? headers : undefined }],
  };
}

export function SendMessage({ path, onSent }: { path: string; onSent: (partitionId: number) => void }) {
  const [destination, setDestination] = useState('balanced');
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
        {(links) => <textarea {...links} name="payload" rows={7} spellcheck={false} required />}
      </Field>
      <div class="pairs">
        <Select label="Format" name="format" choices={FORMATS} />
        <Input label="Message id" name="id" inputMode="numeric" placeholder="A new one" />
        <Select label="Send to" name="destination" choices={DESTINATIONS} onPick={setDestination} />
        {destination === 'partition_id' && (
          <Input label="Partition" name={destination} type="number" min={0} required />
        )}
        {destination === 'messages_key' && <Input label="Key" name={destination} required />}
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
