import { partitionDirectory } from '../../log/data-directory.js';
import { diskError, LogError } from '../../log/errors.js';
import { whenIndexed } from '../../log/index-rebuild.js';
import { PartitionFiles } from '../../log/partition-files.js';
import { StoredPartition } from '../../log/stored-partition.js';
import { type AppendRequest, type Cursor, type PartitionControl, UNREADABLE } from '../messages.js';
import type { PartitionSpec, Recovered } from '../partitions.js';
import type { ArchiveLink } from './archive-link.js';
import type { ShardContext } from './context.js';
import type { Maintenance } from './maintenance.js';
import { OpenPartition } from './open-partition.js';
import { PartitionArchive } from './partition-archive.js';
import type { Poll } from './poll.js';
import { partitionGone } from './refusals.js';

/** A partition from before its recovery to after its end. Requests wait here while it cannot take them. */
export class OwnedPartition {
  /** Told of each change that a waiting reader could care about. */
  readonly watchers = new Set<() => void>();
  readonly #shard: ShardContext;
  #spec: PartitionSpec;
  readonly #directory: string;
  #open: OpenPartition | undefined;
  #recover: (() => Promise<Recovered | undefined>) | undefined;
  #failure: unknown;
  #isBusy = false;
  /** Bounded as calls are: by the arena, and by what each connection may have under way. */
  #deferred: (() => void)[] = [];

  constructor(shard: ShardContext, spec: PartitionSpec) {
    this.#shard = shard;
    this.#spec = spec;
    this.#directory = partitionDirectory(
      spec.scratchPath ?? shard.limits.dataPath,
      spec.streamId,
      spec.topicId,
      spec.partitionId,
    );
  }

  get isBusy(): boolean {
    return this.#isBusy;
  }

  /** While it is being recovered it has none, and tells its watchers afterwards. */
  countAhead(cursor: Cursor): number {
    const open = this.#open;
    if (open === undefined) return this.#isBusy ? 0 : UNREADABLE;
    return open.isClosed ? UNREADABLE : open.lane.countAhead(cursor);
  }

  writeAdmitted(): void {
    if (!this.#isBusy) this.#open?.appender.write();
  }

  recover(call: number, handle: number, maintenance: Maintenance, link: ArchiveLink | undefined): void {
    const shard = this.#shard;
    this.#recover = async () => {
      const spec = this.#spec;
      let stored: StoredPartition | undefined;
      try {
        stored = await StoredPartition.open(shard.store, this.#directory, spec.incarnation, spec.settings);
        const archive = link && new PartitionArchive(link, stored, spec);
        const open = new OpenPartition(shard, maintenance, stored, handle, spec, archive, this.watchers);
        await open.start();
        this.#open = open;
        return { nextOffset: stored.log.nextOffset, rewoundKeys: stored.offsets.rewoundKeys };
      } catch (error) {
        if (!(error instanceof LogError)) throw error;
        this.#failure = error;
        const { streamId, topicId, partitionId } = spec;
        const message = `A partition stays closed until the next start. ${error.message}`;
        shard.responder.report('error', message, { streamId, topicId, partitionId });
        await stored?.close();
        return undefined;
      }
    };
    this.#answerAlone(call, shard.diskChores(this.#recover));
  }

  append(request: AppendRequest): void {
    if (this.#isBusy) this.#deferred.push(() => this.append(request));
    else if (this.#open === undefined) this.#refuse(request.call);
    else {
      const work = this.#open.appender.append(request);
      if (work) this.#alone(work);
    }
  }

  poll(poll: Poll): void {
    if (this.#isBusy) {
      this.#shard.delayedPolls.add(poll);
      this.#deferred.push(() => this.poll(poll));
    } else if (this.#open === undefined) {
      this.#shard.forget(poll);
      this.#refuse(poll.call, 'cannotReadMessage');
    } else {
      this.#open.poll(poll);
    }
  }

  control(call: number, control: PartitionControl): void {
    const shard = this.#shard;
    const open = this.#open;
    if (this.#isBusy) {
      this.#deferred.push(() => this.control(call, control));
      return;
    }
    open?.appender.write();
    if (control.action === 'destroy') this.#answerAlone(call, this.#end('destroy'));
    else if (open === undefined) this.#refuse(call);
    else if ('consumerKey' in control) open.controlOffset(call, control);
    else if (control.action === 'deleteSegments') shard.answer(call, open.deleteSegments(control.count));
    else if (control.action === 'shrinkTo') shard.answer(call, open.enforceRetention(control.maxBytes));
    else if (control.action === 'truncate') this.#answerAlone(call, this.#truncate(open, control.offset));
    else if (control.action === 'keepArchiveUp') shard.answer(call, open.keepArchiveUp(control.upkeep));
    else if (control.action === 'purge')
      this.#answerAlone(
        call,
        shard.diskChores(() => open.purge()),
      );
    else if (control.action === 'configure') {
      this.#spec = { ...this.#spec, settings: control.settings };
      shard.responder.value(call, open.configure(control.settings));
    } else shard.answer(call, open.sync());
  }

  /** It is closed and recovered, so that nothing in memory can outlive the messages that it came from. */
  async #truncate(open: OpenPartition, offset: number): Promise<void> {
    const cut = await whenIndexed(() => open.cutAt(offset));
    if (cut === undefined) return;
    try {
      await open.truncate(cut);
    } finally {
      this.#open = undefined;
      await this.#recover?.();
    }
  }

  /** Syncs and closes it, after everything that was asked of it. */
  close(): Promise<void> {
    if (this.#isBusy) return new Promise((resolve) => this.#deferred.push(() => resolve(this.close())));
    this.#open?.appender.write();
    return this.#end('keep');
  }

  #end(how: 'keep' | 'destroy'): Promise<void> {
    const { diskChores, store } = this.#shard;
    const open = this.#open;
    this.#open = undefined;
    this.#failure = partitionGone();
    if (open) return diskChores(() => open.close(how));
    if (how === 'keep') return Promise.resolve();
    const files = new PartitionFiles(store.disk, this.#directory, this.#spec.incarnation);
    return diskChores(() => files.removeAll()).catch((error) => {
      throw diskError(error, 'remove', this.#directory);
    });
  }

  #refuse(call: number, diskCode?: 'cannotReadMessage'): void {
    this.#shard.responder.failed(call, this.#failure, diskCode);
  }

  #answerAlone(call: number, work: Promise<unknown>): void {
    this.#shard.answer(call, work);
    this.#alone(work.catch(() => {}));
  }

  #alone(work: Promise<unknown>): void {
    this.#isBusy = true;
    const carryOn = () => {
      this.#isBusy = false;
      // One of them may make it busy again, and then the rest defer themselves once more, in order.
      for (const request of this.#deferred.splice(0)) request();
      if (this.watchers.size > 0) for (const watcher of this.watchers) watcher();
    };
    this.#shard.loop.track(work.then(carryOn));
  }
}
