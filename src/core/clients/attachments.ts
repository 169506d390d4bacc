import type { Client } from './client.js';

const NONE: ReadonlySet<Client> = new Set();

/** The connections that read and commit for a member which joined on another, here or on another node. */
export class Attachments {
  /** Hears that a session has gained or lost one. */
  onChange: (session: number) => void = () => {};
  readonly #bySession = new Map<number, Set<Client>>();

  of(session: number): ReadonlySet<Client> {
    return this.#bySession.get(session) ?? NONE;
  }

  /** It lasts until the next one, or the end of the connection's login. */
  attach(client: Client, session: number): void {
    if (client.attachedTo === session) return;
    client.detach?.();
    const attached = this.#bySession.get(session) ?? new Set();
    this.#bySession.set(session, attached.add(client));
    client.attachedTo = session;
    client.detach = () => {
      client.attachedTo = 0;
      client.detach = undefined;
      attached.delete(client);
      if (attached.size === 0) this.#bySession.delete(session);
      this.onChange(session);
    };
    this.onChange(session);
  }
}
