// Answers each request with its text in capitals.
//   galgo app start replier.wasm -c request-serve:dev/shout -a dev/shout
import { decode, encode, Replier } from 'galgo/guest';

export function start(path: string): void {
  const replier = Replier.open(path);
  for (let request = replier.accept(); request; request = replier.accept()) {
    if (request.payload.length === 0) request.fail('There is nothing to shout.');
    else request.reply(encode(decode(request.payload).toUpperCase()));
  }
}
