import { encode, TopicReader, TopicWriter } from 'galgo/guest';

/** Forwards one batch, and after each message adds another for its key, or deletes that if the payload is "drop". */
export function start(): void {
  const reader = TopicReader.open('keys/in');
  const writer = TopicWriter.open('keys/out');
  const batch = reader.read();
  if (!batch) return;
  while (batch.next()) {
    writer.forward(batch);
    const key = batch.key;
    if (key && batch.includes(encode('drop'))) writer.delete(key);
    else writer.add(encode(`${batch.offset} ${batch.deleted}`), batch.headers, key);
  }
  writer.flush();
}
