/** The keys of one cluster in etcd. The gateway gives bytes in base64 and numbers as text, and leaves out what is zero or false. */
import { EtcdError, type Gateway } from './gateway.js';

export interface Stored {
  /** Without the cluster's prefix. */
  readonly key: string;
  readonly value: Buffer;
  readonly revision: number;
}

/** `to` is left out. Without it, a range is one key. */
export interface Range {
  readonly from: string;
  readonly to?: string;
  readonly limit?: number;
}

/** An undefined value holds if the key is absent. */
export interface Condition {
  readonly key: string;
  readonly value: Uint8Array | undefined;
}

export type Write =
  { readonly put: string; readonly value: Uint8Array; readonly lease?: string } | { readonly delete: Range };

interface Header {
  readonly header: { readonly revision?: string };
}

interface TransactionReply extends Header {
  readonly succeeded?: boolean;
  readonly responses?: readonly {
    readonly response_range?: {
      readonly kvs?: readonly { key: string; value?: string; mod_revision: string }[];
    };
  }[];
}

interface WatchMessage extends Header {
  readonly canceled?: boolean;
}

const base64 = (bytes: Uint8Array | string) => Buffer.from(bytes).toString('base64');

/** Every key that starts with `folder` and a slash. */
export function under(folder: string): Range {
  return { from: `${folder}/`, to: `${folder}0` };
}

export class Etcd {
  readonly prefix: string;
  readonly #gateway: Gateway;

  constructor(gateway: Gateway, prefix: string) {
    this.#gateway = gateway;
    this.prefix = prefix;
  }

  /** Reads all the ranges at one revision, which is the newest. */
  async read(ranges: readonly Range[], expectedBytes = 0): Promise<{ revision: number; found: Stored[] }> {
    const success = ranges.map((range) => ({ request_range: { ...this.#range(range), limit: range.limit } }));
    const reply = await this.#gateway.call<TransactionReply>('kv/txn', { success }, expectedBytes);
    const found = (reply.responses ?? [])
      .flatMap(({ response_range }) => response_range?.kvs ?? [])
      .map(({ key, value = '', mod_revision }) => ({
        key: Buffer.from(key, 'base64').toString().slice(this.prefix.length),
        value: Buffer.from(value, 'base64'),
        revision: Number(mod_revision),
      }));
    return { revision: Number(reply.header.revision ?? 0), found };
  }

  async get(key: string, expectedBytes = 0): Promise<Buffer | undefined> {
    return (await this.read([{ from: key }], expectedBytes)).found[0]?.value;
  }

  /** False if a condition did not hold, which may be because an earlier try of this same write succeeded. */
  async write(conditions: readonly Condition[], writes: readonly Write[]): Promise<boolean> {
    const compare = conditions.map(({ key, value }) => ({
      key: this.#key(key),
      result: 'EQUAL',
      ...(value ? { target: 'VALUE', value: base64(value) } : { target: 'VERSION', version: '0' }),
    }));
    const success = writes.map((write) =>
      'put' in write
        ? { request_put: { key: this.#key(write.put), value: base64(write.value), lease: write.lease } }
        : { request_delete_range: this.#range(write.delete) },
    );
    return (await this.#gateway.call<TransactionReply>('kv/txn', { compare, success })).succeeded ?? false;
  }

  /** Gives etcd's revision once the watch stands, and after each change in the range. It ends if etcd cancels it. */
  async *watch(range: Range, signal: AbortSignal): AsyncGenerator<number> {
    const request = { create_request: this.#range(range) };
    for await (const { header, canceled } of this.#gateway.stream<WatchMessage>('watch', request, signal)) {
      if (canceled) return;
      yield Number(header.revision ?? 0);
    }
  }

  async grantLease(durationMs: number): Promise<string> {
    const request = { TTL: String(Math.ceil(durationMs / 1000)) };
    return (await this.#gateway.call<{ ID: string }>('lease/grant', request)).ID;
  }

  /** False if it has expired. */
  async renewLease(lease: string): Promise<boolean> {
    return (
      Number((await this.#gateway.call<{ TTL?: string }>('lease/keepalive', { ID: lease })).TTL ?? 0) > 0
    );
  }

  async revokeLease(lease: string): Promise<void> {
    await this.#gateway.call('lease/revoke', { ID: lease });
  }

  /** Lets etcd drop what was replaced or deleted before `revision`. It may have done so, or keep that right to itself. */
  async compact(revision: number): Promise<void> {
    try {
      await this.#gateway.call('kv/compaction', { revision: String(revision) });
    } catch (error) {
      if (!(error instanceof EtcdError)) throw error;
    }
  }

  #key(key: string): string {
    return base64(this.prefix + key);
  }

  #range({ from, to }: Range) {
    return { key: this.#key(from), range_end: to && this.#key(to) };
  }
}
