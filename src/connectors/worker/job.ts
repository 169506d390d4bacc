import { resolve } from 'node:path';
import { pathToFileURL } from 'node:url';
import { messageOf, systemCode } from '../../base/errors.js';
import { backoffMs, pause } from '../../client/backoff.js';
import type { Jump } from '../../client/consumer/jumps.js';
import { DAY_MS } from '../../config/quantities.js';
import { BUILT_IN, type Role } from '../builtin/catalog.js';
import type { ConnectorSpec, PluginSpec } from '../config.js';
import type { PluginContext } from '../plugin.js';
import { awaitWithin } from '../time-limits.js';
import type { Loss, TopicMarks } from './history.js';
import type { LogLevel, Progress } from './messages.js';

/** A plugin's source, sink or transform, until it is closed. */
export interface Opened<Part> {
  readonly part: Part;
  close(): Promise<void>;
}

type Module = Partial<Record<Role, (options: unknown, context: PluginContext) => unknown>>;

/** Node remembers how an import went, so only a new thread can see the module mended. */
export class LoadFailure extends Error {}

function adviceFor(error: unknown): string {
  if (systemCode(error) === 'ERR_UNKNOWN_FILE_EXTENSION') return ' Compile it to JavaScript.';
  if (/outside a module|token 'export'/.test(messageOf(error))) return ' Give it the extension .mjs.';
  return /package 'galgo'/.test(messageOf(error)) ? ' In its folder, run: npm install galgo' : '';
}

function importPlugin(directory: string, plugin: string): Promise<object> {
  return import(pathToFileURL(resolve(directory, plugin)).href).catch((error) => {
    throw new LoadFailure(
      `Cannot load ${plugin}: ${messageOf(error).replace(/\.?$/, '.')}${adviceFor(error)}`,
    );
  });
}

/** What a connector keeps from one attempt to the next: its settings, its figures and its backoff. */
export class Job<Spec extends ConnectorSpec = ConnectorSpec> {
  /** Records that have become dead letters since a sink's target last took one. */
  refusalCount = 0;
  /** How far it has read or written, by which the next attempt knows if history has gone back. */
  reached: readonly TopicMarks[] = [];
  /** Where a sink that wants only new messages began to read. */
  began: TopicMarks | undefined;
  #failureCount = 0;
  #hasLeftOutTombstone = false;

  constructor(
    readonly spec: Spec,
    readonly progress: Progress,
    /** Aborted when it should finish the batch in hand and stop. */
    readonly stopping: AbortSignal,
    readonly log: (level: LogLevel, message: string) => void,
    readonly redact: (text: string) => string,
  ) {}

  running(): void {
    if (this.progress.state !== 'running') this.log('info', 'Running');
    Object.assign(this.progress, { state: 'running', error: null });
    this.#failureCount = 0;
  }

  standBy(reason: string, level: LogLevel = 'info'): void {
    if (this.progress.error !== reason) this.log(level, reason);
    Object.assign(this.progress, { state: 'standby', error: reason, lag: null });
  }

  rewound(losses: readonly Loss[]): void {
    if (losses.length === 0) return;
    const { topic, partitionId, fromOffset, toOffset } = losses[0] as Loss;
    const others = losses.length > 1 ? `, and in ${losses.length - 1} more` : '';
    this.progress.rewinds += 1;
    this.notify(
      `History went back from offset ${fromOffset} to ${toOffset} in partition ${partitionId} of ${topic}${others}, ` +
        `as after a power cut or a restore. The ${this.spec.kind} has gone back with it.`,
    );
  }

  skipped({ partitionId, fromOffset, toOffset }: Jump): void {
    this.progress.skipped += toOffset - fromOffset;
    this.notify(
      `Retention or a purge took offsets ${fromOffset} to ${toOffset - 1} of partition ${partitionId} before they were read.`,
    );
  }

  leftOutTombstone(): void {
    this.progress.filtered += 1;
    if (this.#hasLeftOutTombstone) return;
    this.#hasLeftOutTombstone = true;
    const remedy =
      this.spec.plugin === 'postgres' ? 'the option tombstones = "delete"' : 'key_field and deleted_field';
    this.notify(`Tombstones are left out, so the target keeps deleted keys. To pass them on, set ${remedy}.`);
  }

  notify(notice: string): void {
    this.progress.notice = this.redact(notice);
    this.log('warn', notice);
  }

  /** Reports a failure, and waits until it is time to try again or to stop. */
  async backOff(error: unknown): Promise<void> {
    const message = messageOf(error) || String(error);
    if (this.progress.error !== message) this.log('warn', `Will try again: ${message}`);
    Object.assign(this.progress, { state: 'retrying', error: message, retries: this.progress.retries + 1 });
    const delayMs = backoffMs(++this.#failureCount, this.spec.retryDelayMs, this.spec.maxRetryDelayMs);
    const askedMs = Number((error as { retryAfterMs?: unknown } | undefined)?.retryAfterMs) || 0;
    await this.sleep(Math.max(delayMs, Math.min(askedMs, DAY_MS)));
  }

  sleep(delayMs: number): Promise<void> {
    return pause(delayMs, this.stopping).catch(() => {});
  }

  /** Calls a plugin. */
  call<T>(what: string, work: () => T | Promise<T>): Promise<T> {
    return awaitWithin(this.spec.timeoutMs, what, work);
  }

  async open<Part>(role: Role, { plugin, options }: PluginSpec, more: object = {}): Promise<Opened<Part>> {
    const { name, directory, format, batchCount, maxRecordBytes, timeoutMs } = this.spec;
    const closing = new AbortController();
    const { log } = this;
    const context = {
      name,
      directory,
      format,
      batchCount,
      maxRecordBytes,
      timeoutMs,
      signal: closing.signal,
      log,
      ...more,
    };
    const load = BUILT_IN[role].get(plugin)?.load ?? (() => importPlugin(directory, plugin));
    let part: { close?(): unknown } | undefined;
    const close = async () => {
      await this.call('Closing', () => part?.close?.()).catch((error) => log('warn', messageOf(error)));
      closing.abort();
    };
    try {
      part = await this.call(`Opening ${plugin}`, async () => {
        const exported: Module & { default?: Module } = await load();
        const module = exported[role] ? exported : exported.default;
        if (typeof module?.[role] !== 'function')
          throw new LoadFailure(`${plugin} exports no function ${role}.`);
        return (await module[role](options, context)) as typeof part;
      });
      const method = { source: 'read', sink: 'write', transform: 'call' }[role];
      if (typeof Reflect.get(Object(part), method) === 'function') return { part: part as Part, close };
      const expected = role === 'transform' ? 'a function' : `an object with a method ${method}`;
      throw new Error(`The function ${role} of ${plugin} must return ${expected}.`);
    } catch (error) {
      await close();
      throw error;
    }
  }
}
