import type { ComponentChildren } from 'preact';
import { textOf, toHex } from '../../lib/bytes.js';
import { size, visible } from '../../lib/format.js';
import { Notice } from '../../ui/states.js';

export type View = 'auto' | 'text' | 'json' | 'hex';

const SHOWN_BYTES = 64 * 1024;
const PREVIEW_BYTES = 240;
const HEX_ROW_BYTES = 16;
/** Deeper levels are not indented further, or a payload of brackets would grow with its square. */
const MAX_INDENT = 24;
const JSON_TOKEN = /"(?:[^"\\]|\\.)*"(\s*:)?|\{\s*\}|\[\s*\]|[{}[\],]|[^\s{}[\],]+/g;

/** What is not UTF-8 becomes U+FFFD. */
const leadingText = (bytes: Uint8Array, count: number) =>
  visible(
    new TextDecoder('utf-8', { ignoreBOM: true }).decode(bytes.subarray(0, count), {
      stream: bytes.length > count,
    }),
  );

function isJson(text: string): boolean {
  try {
    JSON.parse(text);
    return true;
  } catch {
    return false;
  }
}

/** Lays out the payload's own tokens: parsing it would round numbers and drop repeated keys. */
function indentedJson(text: string): ComponentChildren[] {
  let depth = 0;
  const newLine = (step: number) => {
    depth += step;
    return `\n${'  '.repeat(Math.min(depth, MAX_INDENT))}`;
  };
  return Array.from(text.matchAll(JSON_TOKEN), ([token, colon]) => {
    if (token === '{' || token === '[') return token + newLine(1);
    if (token === '}' || token === ']') return newLine(-1) + token;
    if (token === ',') return token + newLine(0);
    if (colon) return <span class="json-key">{`${visible(token.slice(0, -colon.length))}: `}</span>;
    if (token[0] === '"') return <span class="json-string">{visible(token)}</span>;
    return /^[[{]/.test(token) ? token.replace(/\s/g, '') : <span class="json-literal">{token}</span>;
  });
}

function hexDump(bytes: Uint8Array): string {
  const rows: string[] = [];
  for (let at = 0; at < bytes.length; at += HEX_ROW_BYTES) {
    const row = bytes.subarray(at, at + HEX_ROW_BYTES);
    const letters = String.fromCharCode(...row).replace(/[^ -~]/g, '.');
    rows.push(`${at.toString(16).padStart(8, '0')}  ${toHex(row).padEnd(3 * HEX_ROW_BYTES)} ${letters}`);
  }
  return rows.join('\n');
}

export function preview(bytes: Uint8Array, view: View): string {
  const text = leadingText(bytes, PREVIEW_BYTES);
  const isHex = view === 'hex' || (view === 'auto' && text.includes('\ufffd'));
  return isHex ? toHex(bytes.subarray(0, PREVIEW_BYTES / 3)) : text;
}

export function Payload({ bytes, view }: { bytes: Uint8Array; view: View }) {
  const text = textOf(bytes);
  const isHex = view === 'hex' || (view === 'auto' && text === undefined);
  const showsJson = !isHex && view !== 'text' && text !== undefined && isJson(text);
  const content = () => {
    if (isHex) return hexDump(bytes.subarray(0, SHOWN_BYTES));
    return showsJson && bytes.length <= SHOWN_BYTES ? indentedJson(text) : leadingText(bytes, SHOWN_BYTES);
  };
  return (
    <>
      {view === 'json' && !showsJson && <Notice>This is not JSON, so it is shown as text.</Notice>}
      {view === 'text' && text === undefined && <Notice>This is not UTF-8. Hex shows every byte.</Notice>}
      <pre class={isHex ? 'payload hex' : 'payload'}>{content()}</pre>
      {bytes.length > SHOWN_BYTES && (
        <Notice>Only the first {size(SHOWN_BYTES)} are shown. Download it for the rest.</Notice>
      )}
    </>
  );
}
