// Answers each HTTP request with its own body.
//   galgo app start http-echo.wasm -c log,http-bind:127.0.0.1:8000,http-accept,http-read,http-write -a 127.0.0.1:8000
import { HttpServer, log } from 'galgo/guest';

export function start(address: string): void {
  const server = HttpServer.bind(address);
  log.info('Listening', ['port', server.port.toString()]);
  for (let request = server.accept(); request; request = server.accept()) {
    const headers = [
      'content-type',
      'application/octet-stream',
      'x-echo-of',
      `${request.method} ${request.target}`,
    ];
    request.respond(200, request.body, headers);
  }
}
