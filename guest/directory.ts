import { Channel, ChannelReader, channelOrNull } from './channels';
import {
  directory_get,
  directory_insert,
  directory_list,
  wire as join,
  singleton_lookup,
  singleton_register,
} from './galgo_v1';
import { Replier, Requestor } from './requests';
import { decode, encode, must, Resource, result, succeeded, withText, withTextAnd } from './runtime';

function registration(returned: i32): Resource | null {
  return succeeded(returned) ? new Resource(returned) : null;
}

export namespace singleton {
  /** Null if the id is taken. It stays registered until the result is closed. */
  export function register(id: Uint8Array, channel: Channel): Resource | null {
    return registration(singleton_register(id.dataStart, id.length, channel.handle));
  }

  export function lookup(id: Uint8Array): Channel | null {
    return channelOrNull(singleton_lookup(id.dataStart, id.length));
  }
}

export namespace directory {
  /** Null if the URI is taken. It stays listed until the result is closed. */
  export function insert(uri: string, channel: Channel): Resource | null {
    return registration(withTextAnd(directory_insert, uri, channel.handle));
  }

  export function get(uri: string): Channel | null {
    return channelOrNull(withText(directory_get, uri));
  }

  /** The URIs of channels and wires at or beneath `prefix`. */
  export function list(prefix: string): string[] {
    return must(withText(directory_list, prefix)) === 0 ? [] : decode(result()).split('\n');
  }
}

function end(uri: string, schema: Uint8Array, role: i32): i32 {
  const uriBytes = encode(uri);
  return must(join(uriBytes.dataStart, uriBytes.length, schema.dataStart, schema.length, role));
}

/** Ends that give the same URI and schema id are joined. */
export namespace wire {
  export function publisher(uri: string, schema: Uint8Array): Channel {
    return new Channel(end(uri, schema, 0));
  }

  export function subscriber(uri: string, schema: Uint8Array): ChannelReader {
    return new ChannelReader(end(uri, schema, 1));
  }

  export function client(uri: string, schema: Uint8Array): Requestor {
    return new Requestor(end(uri, schema, 2));
  }

  export function server(uri: string, schema: Uint8Array): Replier {
    return new Replier(end(uri, schema, 3));
  }
}
