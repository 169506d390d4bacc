export interface Ordered {
  readonly clientId: number | undefined;
  readonly consumerKey: number | undefined;
}

/**
 * A partition's jobs that wait for the disk or for memory, and those that must not overtake them: later polls of
 * the same client, and later uses of the same stored offset. All others pass.
 */
export class StalledJobs<Job extends Ordered> {
  /** In the order they came. True for one that only waits its turn. */
  readonly #jobs = new Map<Job, boolean>();
  #followerCount = 0;

  get isEmpty(): boolean {
    return this.#jobs.size === 0;
  }

  /** Whether a job that is not here yet would have to wait its turn. */
  holdsUp(job: Job): boolean {
    if (this.#jobs.has(job)) return false;
    const { clientId, consumerKey } = job;
    for (const earlier of this.#jobs.keys()) {
      if (clientId !== undefined && earlier.clientId === clientId) return true;
      if (consumerKey !== undefined && earlier.consumerKey === consumerKey) return true;
    }
    return false;
  }

  /** One that stalls again keeps its place. */
  add(job: Job): void {
    this.#jobs.set(job, false);
  }

  addFollower(job: Job): void {
    this.#jobs.set(job, true);
    this.#followerCount += 1;
  }

  /** Puts on `due` those whose turn has come with that. They keep their places until they are removed too. */
  remove(job: Job, due: Job[]): void {
    if (!this.#jobs.delete(job) || this.#followerCount === 0) return;
    const clients = new Set<number | undefined>();
    const consumers = new Set<number | undefined>();
    for (const [next, isFollower] of this.#jobs) {
      const { clientId, consumerKey } = next;
      if (isFollower && !clients.has(clientId) && !consumers.has(consumerKey)) {
        this.#jobs.set(next, false);
        this.#followerCount -= 1;
        due.push(next);
      }
      if (clientId !== undefined) clients.add(clientId);
      if (consumerKey !== undefined) consumers.add(consumerKey);
    }
  }
}
