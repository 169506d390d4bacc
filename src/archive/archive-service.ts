import { BoundedMap } from '../base/bounded-map.js';
import { ignore, messageOf } from '../base/errors.js';
import type { Report } from '../log/disk.js';
import { Keyring } from '../log/keyring.js';
import { readingStore } from '../log/reading-store.js';
import type { ArchiveAnswer, ArchiveQuestion } from '../shards/worker/archive-link.js';
import { Archiver, type CatalogCopy } from './archiver.js';
import { Fetcher } from './fetcher.js';
import type { ArchiveNews, ArchiveSetup, RoundOrder } from './messages.js';
import type { ArchiveSystem } from './system.js';
import type { Vault } from './vault.js';

const REPEAT_AFTER_MS = 60_000;
const MAX_REMEMBERED_LINES = 256;
const CONSEQUENCES = {
  fetch: 'Cannot fetch messages from the archive.',
  gaps: 'Cannot count messages from the archive.',
  confirm: 'Retention waits for the archive.',
  compact: 'Cannot compact messages from the archive, so tombstones are kept.',
} as const;

type Tell = (news: ArchiveNews) => void;

/** What the archive's thread does: rounds for its host, and answers for the shards. */
export class ArchiveService {
  readonly #tell: Tell;
  readonly #report: Report;
  readonly #fetcher: Fetcher;
  readonly #archiver: Archiver;
  #catalog: CatalogCopy | undefined;
  #round: Promise<boolean> | undefined;
  #failure: string | undefined;

  constructor(
    setup: Omit<ArchiveSetup, 'location' | 'channels'>,
    vault: Vault,
    system: ArchiveSystem,
    tell: Tell,
  ) {
    this.#tell = tell;
    this.#report = sparingReport(system, tell);
    const store = readingStore(this.#report, new Keyring(setup.keys));
    this.#fetcher = new Fetcher(vault, store, system.scheduler, setup.fetchCacheBytes, setup.fetchTimeoutMs);
    this.#archiver = new Archiver({
      ...setup,
      vault,
      system,
      store,
      keepUp: (partition, upkeep) => tell({ kind: 'upkeep', partition, upkeep }),
    });
  }

  async answer({ call, request }: ArchiveQuestion): Promise<ArchiveAnswer> {
    try {
      return { call, value: await this.#serve(request) };
    } catch (error) {
      const failure = `${CONSEQUENCES[request.kind]} ${messageOf(error)}`;
      this.#report('error', failure, { partition: request.partition });
      return { call, failure };
    }
  }

  async #serve(request: ArchiveQuestion['request']): Promise<unknown> {
    if (request.kind === 'fetch') return this.#fetcher.fetch(request, this.#archiver.home);
    if (request.kind === 'gaps') return this.#fetcher.gapsBefore(request, this.#archiver.home);
    if (request.kind === 'confirm') return this.#archiver.confirm(request);
    if (!this.#archiver.knows(request.partition)) await this.#round?.catch(ignore);
    return this.#archiver.compact(request);
  }

  async round(order: RoundOrder): Promise<void> {
    this.#catalog = order.catalog ?? this.#catalog;
    let hasMore = false;
    try {
      this.#round = this.#archiver.round(this.#catalog as CatalogCopy, order.share);
      hasMore = await this.#round;
      if (this.#failure !== undefined) this.#report('info', 'Archiving has resumed.', {});
      this.#failure = undefined;
    } catch (error) {
      this.#failure = messageOf(error);
      this.#report('error', `Archiving is held up, and retention with it. ${this.#failure}`, {});
    }
    const { fetchedBytes, cachedBytes } = this.#fetcher;
    const figures = {
      id: this.#archiver.home,
      ...this.#archiver.totals(),
      fetchedBytes,
      cachedBytes,
      failure: this.#failure,
    };
    const findings = this.#failure === undefined ? this.#archiver.findings() : undefined;
    this.#tell({ kind: 'rounded', figures, hasMore, findings });
  }
}

/** A store that is down fails every round and every poll, and the log hears of it once a minute. */
function sparingReport({ scheduler }: ArchiveSystem, tell: Tell): Report {
  const loggedAtMs = new BoundedMap<string, number>(MAX_REMEMBERED_LINES);
  return (...line) => {
    if (scheduler.nowMs() - (loggedAtMs.get(line[1]) ?? -Infinity) < REPEAT_AFTER_MS) return;
    loggedAtMs.set(line[1], scheduler.nowMs());
    tell({ kind: 'report', line });
  };
}
