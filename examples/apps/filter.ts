// Copies the messages that contain a word from one topic to another, and resumes where it stopped.
//   galgo app start filter.wasm -c topic-read:dev/events,topic-write:dev/errors -a dev/events -a dev/errors -a error
import { encode, TopicReader, TopicWriter } from 'galgo/guest';

export function start(source: string, target: string, word: string): void {
  const reader = TopicReader.open(source, `${word} to ${target}`);
  const writer = TopicWriter.open(target);
  const wanted = encode(word);

  for (let batch = reader.read(); batch; batch = reader.read()) {
    while (batch.next()) if (batch.includes(wanted)) writer.forward(batch);
    // Each message goes to its own key's partition. Committing last means that a kill loses nothing.
    writer.flush();
    reader.commit();
  }
}
