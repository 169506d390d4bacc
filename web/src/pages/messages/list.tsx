import { useMemo, useState } from 'preact/hooks';
import type { UserHeaders } from '../../api/types.js';
import { download, fromBase64, textOf, toHex } from '../../lib/bytes.js';
import { size, time, visible } from '../../lib/format.js';
import { Badge, Button, Facts } from '../../ui/layout.js';
import { Table } from '../../ui/table.js';
import { fieldText } from './headers.js';
import { Payload, preview, type View } from './payload.js';
import type { Message } from './reading.js';

function HeaderTable({ headers }: { headers: UserHeaders }) {
  if (typeof headers === 'string')
    return <Facts facts={[['Encrypted headers', toHex(fromBase64(headers))]]} />;
  return (
    <Table
      label="Headers"
      rows={headers.map((header, index) => ({ ...header, index }))}
      keyOf={(row) => row.index}
      columns={[
        { title: 'Header', value: (row) => fieldText(row.key) },
        { title: 'Type', value: (row) => row.value.kind },
        {
          title: 'Value',
          value: (row) => fieldText(row.value),
          show: (row) => visible(fieldText(row.value)),
        },
      ]}
    />
  );
}

function Key({ bytes, view }: { bytes: Uint8Array; view: View }) {
  const text = view === 'hex' ? undefined : textOf(bytes);
  return (
    <div class="whole-key">
      <Facts facts={[text === undefined ? ['Key, in hex', toHex(bytes)] : ['Key', visible(text)]]} />
    </div>
  );
}

function Details({ message, view }: { message: Message; view: View }) {
  const { partitionId, offset, id, checksum, key, deleted, payload } = message;
  return (
    <div class="opened">
      {key && <Key bytes={key} view={view} />}
      {deleted ? (
        <p class="muted">A tombstone: it deletes its key, and has no payload.</p>
      ) : (
        <Payload bytes={payload} view={view} />
      )}
      <HeaderTable headers={message.headers} />
      <div class="about">
        <Facts facts={[['ID', id], ...(checksum ? [['Checksum', checksum] as const] : [])]} />
        {!deleted && (
          <Button onClick={() => download(`message-${partitionId}-${offset}.bin`, payload)}>Download</Button>
        )}
      </div>
    </div>
  );
}

/** After history went back, an offset alone names two messages. */
const keyOf = ({ partitionId, offset, timestamp }: Message) => `${partitionId}:${offset}:${timestamp}`;

/** Which messages are open. */
export function useOpened() {
  const [keys, setKeys] = useState<readonly string[]>([]);
  const has = (message: Message) => keys.includes(keyOf(message));
  return {
    has,
    isAnyOf: (messages: readonly Message[]) => messages.some(has),
    set: (message: Message, isOpen: boolean) =>
      setKeys((old) => [...old.filter((key) => key !== keyOf(message)), ...(isOpen ? [keyOf(message)] : [])]),
    closeAll: () => setKeys([]),
  };
}
type Opened = ReturnType<typeof useOpened>;

function Row({ message, view, opened }: { message: Message; view: View; opened: Opened }) {
  const isOpen = opened.has(message);
  // Made once, as the list is drawn again for every message that a tail adds.
  return useMemo(
    () => (
      <details
        class="message"
        open={isOpen}
        onToggle={({ currentTarget }) => opened.set(message, currentTarget.open)}
      >
        <summary>
          <span class="offset" title="Partition and offset">
            <span class="muted">{message.partitionId}:</span>
            {message.offset}
          </span>
          <span class="muted when">{time(message.timestamp, 23)}</span>
          <span class="content">
            {message.key && (
              <span class="key cut" title="Key">
                {preview(message.key, view === 'hex' ? view : 'auto')}
              </span>
            )}
            {message.deleted ? (
              <Badge tone="warn">deleted</Badge>
            ) : (
              <span class="preview cut">{preview(message.payload, view)}</span>
            )}
          </span>
          <span class="muted size">{!message.deleted && size(message.payload.length)}</span>
        </summary>
        {isOpen && <Details message={message} view={view} />}
      </details>
    ),
    [message, view, isOpen],
  );
}

export function MessageList({
  messages,
  ...shared
}: {
  messages: readonly Message[];
  view: View;
  opened: Opened;
}) {
  return (
    <div>
      {messages.map((message) => (
        <Row key={keyOf(message)} message={message} {...shared} />
      ))}
    </div>
  );
}
