import { createHmac, randomBytes, timingSafeEqual } from 'node:crypto';
import { Serial } from '../../base/serial.js';
import { BrokerError } from '../../protocol/errors.js';
import { decoyHash, hashPassword, type PasswordHash, passwordMatches } from './password-hash.js';
import { scramVerifiers } from './scram-verifiers.js';

/** Whoever waits for a check. */
export interface Asker {
  readonly host: string;
  readonly isClosed: boolean;
}

/** Hashes and checks passwords, and remembers good ones so that a crowd of connections costs one scrypt. */
export class Passwords {
  /** One scrypt at a time bounds its memory, and leaves the other pool threads to the disk. */
  readonly #work = new Serial();
  /** Each host has one check in `#work` at most, so hosts take turns however many logins one of them sends. */
  readonly #turns = new Map<string, Serial>();
  readonly #cacheKey = randomBytes(32);
  /** An entry lasts as long as its hash, so a changed password or a deleted user takes it along. */
  readonly #verified = new WeakMap<PasswordHash, Buffer>();

  /** SCRAM's verifiers are far quicker to guess from than scrypt's, so they are made only for those who use them. */
  readonly makesScramVerifiers: boolean;

  constructor(makesScramVerifiers = false) {
    this.makesScramVerifiers = makesScramVerifiers;
  }

  async hash(password: string): Promise<PasswordHash> {
    const hash = await this.#work.run(async () => ({
      ...(await hashPassword(password)),
      ...(this.makesScramVerifiers && { scram: await scramVerifiers(password) }),
    }));
    this.#verified.set(hash, this.#digest(password, hash));
    return hash;
  }

  /**
   * With no `stored` hash it fails as slowly as a wrong password, which hides who has an account. It rejects,
   * at no cost, if the asker has left by its turn.
   */
  async matches(password: string, stored: PasswordHash | undefined, asker?: Asker): Promise<boolean> {
    const hash = stored ?? decoyHash();
    const digest = this.#digest(password, hash);
    const isRemembered = () => {
      const verified = this.#verified.get(hash);
      return verified !== undefined && timingSafeEqual(verified, digest);
    };
    if (isRemembered()) return true;
    return this.#inTurn(asker, async () => {
      const matches = isRemembered() || (await passwordMatches(password, hash));
      if (matches) this.#verified.set(hash, digest);
      return matches;
    });
  }

  async #inTurn(asker: Asker | undefined, check: () => Promise<boolean>): Promise<boolean> {
    const ifStillAsked = (step: () => Promise<boolean>) => async () => {
      if (asker?.isClosed) throw new BrokerError('staleClient', 'The connection has closed.');
      return step();
    };
    const host = asker?.host ?? '';
    const turns = this.#turns.get(host) ?? new Serial();
    this.#turns.set(host, turns);
    try {
      return await turns.run(ifStillAsked(() => this.#work.run(ifStillAsked(check))));
    } finally {
      if (turns.isIdle) this.#turns.delete(host);
    }
  }

  #digest(password: string, hash: PasswordHash): Buffer {
    return createHmac('sha256', this.#cacheKey).update(hash.salt).update(password).digest();
  }
}
