import {
  handle_close,
  request_accept,
  request_client,
  request_reply,
  request_result,
  request_send,
  request_server,
} from './galgo_v1';
import { arrived, encode, FOREVER, lastError, must, Resource, result, succeeded, withText } from './runtime';

/** Answering it closes it. */
export class Request extends Resource {
  constructor(
    handle: i32,
    readonly payload: Uint8Array,
  ) {
    super(handle);
  }

  /** False if it was too large, which the caller is then told. */
  reply(body: Uint8Array): bool {
    return this.answer(0, body);
  }

  fail(message: string): void {
    this.answer(1, encode(message));
  }

  private answer(isFailure: i32, body: Uint8Array): bool {
    if (succeeded(request_reply(this.handle, isFailure, body.dataStart, body.length))) return true;
    const reason = encode(lastError());
    request_reply(this.handle, 1, reason.dataStart, reason.length);
    return false;
  }
}

export class Replier extends Resource {
  /** Serves the requests to `stream/topic`. */
  static open(path: string): Replier {
    return new Replier(must(withText(request_server, path)));
  }

  accept(timeoutMs: i32 = FOREVER): Request | null {
    if (!arrived(request_accept(this.handle, timeoutMs))) return null;
    const bytes = result();
    return new Request(load<i32>(bytes.dataStart), bytes.subarray(4));
  }
}

export class PendingReply extends Resource {
  /** Waits for the reply, and closes this. */
  take(): Uint8Array | null {
    const returned = request_result(this.handle, FOREVER);
    const reply = succeeded(returned) ? result() : null;
    handle_close(this.handle);
    return reply;
  }
}

export class Requestor extends Resource {
  static open(path: string): Requestor {
    return new Requestor(must(withText(request_client, path)));
  }

  /** Does not wait, so that several can be under way. */
  send(body: Uint8Array, timeoutMs: i32 = 10_000): PendingReply {
    return new PendingReply(must(request_send(this.handle, body.dataStart, body.length, timeoutMs)));
  }

  request(body: Uint8Array, timeoutMs: i32 = 10_000): Uint8Array | null {
    return this.send(body, timeoutMs).take();
  }
}
