import { ArchiveError } from '../../dist/archive/errors.js';

const STALL_MS = 1500;

/** One process's view of a bucket: the `ObjectStore` of src/archive, on a simulated thread and with faults. */
export class SimulatedStore {
  name = 'bucket';
  faultCount = 0;
  /** Requests that were sent, and that the server has yet to carry out. */
  #underWay = new Set();
  #objects;
  #thread;
  #random;
  #faultChance;

  /** Without a thread it answers at once, and never fails. */
  constructor(objects, { thread, random, faultChance } = {}) {
    this.#objects = objects;
    this.#thread = thread;
    this.#random = random;
    this.#faultChance = faultChance;
  }

  put(key, bytes) {
    return this.#request(() => void this.#objects.set(key, Buffer.from(bytes)));
  }

  get(key) {
    return this.#request(() => this.#objects.get(key));
  }

  folders(folder) {
    const nameOf = (key) => key.slice(folder.length).split('/').slice(0, -1).slice(0, 1);
    return this.#request(() => [...new Set(this.#keysIn(folder).flatMap(nameOf))]);
  }

  async *keys(folder) {
    yield await this.#request(() => this.#keysIn(folder));
  }

  remove(key) {
    return this.#request(() => void this.#objects.delete(key));
  }

  async removeFolder(folder) {
    for (const key of await this.#request(() => this.#keysIn(folder))) await this.remove(key);
  }

  /** The server may still carry out what a dead process had sent. */
  outliveProcess() {
    for (const carryOut of this.#underWay) if (this.#random.chance(0.5)) carryOut();
  }

  #keysIn(folder) {
    return [...this.#objects.keys()].filter((key) => key.startsWith(folder));
  }

  async #request(carryOut) {
    const random = this.#random;
    if (this.#thread === undefined) return carryOut();
    const fault =
      random.chance(this.#faultChance()) && random.pick(['refused', 'unanswered', 'stalled', 'late']);
    if (fault) this.faultCount += 1;
    const failure = fault && new ArchiveError('UNAVAILABLE', `The simulated request was ${fault}.`);
    if (fault === 'refused') throw failure;
    const isSlow = fault === 'stalled' || fault === 'late';
    this.#underWay.add(carryOut);
    const arrive = () => this.#underWay.delete(carryOut) && carryOut();
    // Most are quick, or a process would not live to see a round end.
    const answer =
      isSlow || random.chance(0.2)
        ? new Promise((resolve) =>
            this.#thread.setTimeout(() => resolve(arrive()), isSlow ? random.below(STALL_MS) : 0),
          )
        : arrive();
    // Its sender has given up, so it can overtake later requests.
    if (fault === 'late') throw failure;
    const value = await answer;
    if (fault === 'unanswered') throw failure;
    return value;
  }
}
