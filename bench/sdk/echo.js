// A replier if it is given a broker's URL, and otherwise an HTTP server. It tells its parent where it is.
import { createServer } from 'node:http';
import { connect } from 'galgo/client';

const [url] = process.argv.slice(2);
process.on('disconnect', () => process.exit());

if (url) {
  await (await connect(url)).replier('/bench/echo', (payload) => payload);
  process.send('/bench/echo');
} else {
  const server = createServer((request, response) => {
    const chunks = [];
    request.on('data', (chunk) => chunks.push(chunk)).on('end', () => response.end(Buffer.concat(chunks)));
  });
  server.listen(0, '127.0.0.1', () => process.send(`http://127.0.0.1:${server.address().port}`));
}
