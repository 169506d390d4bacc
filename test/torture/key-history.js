/** What one key has been set to, by a writer that waits for each answer. `undefined` is a deletion. */
export class KeyHistory {
  #states = [undefined];
  /** The earliest state that the broker may still be in, and that its backup may be in. */
  #oldest = 0;
  #oldestInBackup = 0;

  /** Returns what to call once it is acknowledged. */
  writing(state) {
    const index = this.#states.push(state) - 1;
    return () => {
      this.#oldest = index;
    };
  }

  backingUp() {
    this.#oldestInBackup = this.#oldest;
  }

  restored() {
    this.#oldest = this.#oldestInBackup;
  }

  /** Call it as a read begins. Returns the judge of what that finds, which says what is wrong. */
  reading() {
    const oldest = this.#oldest;
    return (state) => {
      const allowed = this.#states.slice(oldest);
      if (allowed.includes(state)) return undefined;
      if (state === undefined) return `lost its value ${allowed[0]}`;
      return allowed[0] === undefined ? `came back as ${state}` : `went back from ${allowed[0]} to ${state}`;
    };
  }
}
