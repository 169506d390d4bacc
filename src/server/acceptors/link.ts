import { closeSync } from 'node:fs';
import { Worker } from 'node:worker_threads';
import { messageOf } from '../../base/errors.js';
import type { Logger } from '../../base/logger.js';
import type { RequestSpan } from '../../metrics/telemetry/tracing.js';
import {
  type AcceptorSetup,
  type FromAcceptor,
  Gauge,
  type Order,
  type SocketTransport,
  type ToAcceptor,
} from './messages.js';

export interface AcceptorLoad {
  readonly thread: string;
  readonly busySeconds: number;
  readonly connectionCount: number;
}

export interface LinkOwner {
  readonly logger: Logger;
  traced(span: RequestSpan): void;
  died(error: Error): void;
}

/** The main thread's end of one acceptor's thread. */
export class AcceptorLink {
  readonly index: number;
  readonly #owner: LinkOwner;
  readonly #worker: Worker;
  readonly #gauges = new Int32Array(new SharedArrayBuffer(Gauge.length * Int32Array.BYTES_PER_ELEMENT));
  readonly #orders: { resolve(): void; reject(error: unknown): void }[] = [];
  readonly #handshakes = new Map<number, () => void>();
  /** The descriptors that were sent last, among them all that the thread has yet to take. */
  readonly #sent: number[] = [];
  #sentCount = 0;
  #beat = { count: 0, atMs: performance.now() };
  #ending: Error | undefined;

  constructor(setup: Omit<AcceptorSetup, 'gauges'>, owner: LinkOwner) {
    this.index = setup.index;
    this.#owner = owner;
    this.#worker = new Worker(new URL('./acceptor-thread.js', import.meta.url), {
      name: this.#name,
      workerData: { ...setup, gauges: this.#gauges.buffer } satisfies AcceptorSetup,
      transferList: [setup.view.port, ...(setup.peers ? [setup.peers.news] : [])],
      // Flags meant for the program that embeds the broker, such as `--input-type`, would stop a worker.
      execArgv: [],
      // It closes descriptors that it did not open.
      trackUnmanagedFds: false,
      resourceLimits: { maxYoungGenerationSizeMb: 6 },
    })
      .on('message', (message) => this.#hear(message))
      .on('error', (error) => this.#died(error))
      .on('exit', (code) => {
        for (const descriptor of this.#untaken().splice(0)) closeSync(descriptor);
        this.#died(new Error(`its thread exited with code ${code}`));
      });
  }

  get #name(): string {
    return `acceptor-${this.index}`;
  }

  get isAlive(): boolean {
    return this.#ending === undefined;
  }

  /** Its connections, and the sockets that are yet to become such. */
  get socketCount(): number {
    const unsettledCount = (this.#sentCount - Atomics.load(this.#gauges, Gauge.settledCount)) | 0;
    return unsettledCount + Atomics.load(this.#gauges, Gauge.connectionCount);
  }

  get load(): AcceptorLoad {
    return {
      thread: this.#name,
      busySeconds: this.#worker.performance.eventLoopUtilization().active / 1000,
      connectionCount: Atomics.load(this.#gauges, Gauge.connectionCount),
    };
  }

  /** For how long its event loop has been seen to stand still. */
  stalledMs(): number {
    const count = Atomics.load(this.#gauges, Gauge.beatCount);
    if (count !== this.#beat.count) this.#beat = { count, atMs: performance.now() };
    return performance.now() - this.#beat.atMs;
  }

  order(order: Order): Promise<void> {
    return new Promise((resolve, reject) => {
      if (this.#ending) return reject(this.#ending);
      this.#tell(order);
      this.#orders.push({ resolve, reject });
    });
  }

  /** The thread now owns `descriptor`. For a handshake, `watch` is given what drops it, and returns what hears of its end. */
  give(transport: SocketTransport, descriptor: number, watch?: (drop: () => void) => () => void): void {
    this.#untaken().push(descriptor);
    const id = ++this.#sentCount;
    if (watch)
      this.#handshakes.set(
        id,
        watch(() => this.#tell({ type: 'drop', handshakeId: id })),
      );
    this.#tell({ type: 'socket', transport, descriptor, handshakeId: watch && id });
  }

  async terminate(): Promise<void> {
    this.#end(new Error('The broker is stopping.'));
    await this.#worker.terminate();
  }

  #untaken(): number[] {
    const untakenCount = (this.#sentCount - Atomics.load(this.#gauges, Gauge.takenCount)) | 0;
    this.#sent.splice(0, this.#sent.length - untakenCount);
    return this.#sent;
  }

  #tell(message: ToAcceptor): void {
    this.#worker.postMessage(message);
  }

  #hear(message: FromAcceptor): void {
    if (message.type === 'done') {
      const order = this.#orders.shift();
      if ('error' in message) order?.reject(message.error);
      else order?.resolve();
    } else if (message.type === 'handshakeEnded') {
      this.#handshakes.get(message.handshakeId)?.();
      this.#handshakes.delete(message.handshakeId);
    } else if (message.type === 'failed') {
      this.#died(message.error);
    } else {
      Atomics.sub(this.#gauges, Gauge.unheardCount, 1);
      if (message.type === 'span') this.#owner.traced(message.span);
      else this.#owner.logger[message.level](...(message.values as [object, string]));
    }
  }

  #died(cause: unknown): void {
    if (this.#ending) return;
    const error = new Error(`Acceptor ${this.index} died: ${messageOf(cause)}`, { cause });
    this.#end(error);
    this.#owner.died(error);
  }

  #end(reason: Error): void {
    this.#ending ??= reason;
    for (const { reject } of this.#orders.splice(0)) reject(reason);
  }
}
