import type { Timer } from '../../ring/scheduler.js';
import type { AgentOptions } from './agent.js';
import { planMoves } from './moves.js';

const DEFAULT_MAX_MOVES = 64;
/** A plan reads every partition, so changes are gathered for this long. */
const GATHERING_MS = 250;

/** Writes the plans for moves, while this node is the first that is up. */
export class Mover {
  readonly #options: AgentOptions;
  #timer: Timer | undefined;
  #isStopped = false;

  constructor(options: AgentOptions) {
    this.#options = options;
    this.wake();
  }

  wake(): void {
    if (this.#timer !== undefined || this.#isStopped) return;
    this.#timer = this.#options.scheduler.setTimeout(() => {
      this.#timer = undefined;
      if (this.#plan()) this.#options.log.append(() => this.#plan()).catch(() => this.wake());
    }, GATHERING_MS);
  }

  stop(): void {
    this.#isStopped = true;
    this.#options.scheduler.clearTimeout(this.#timer);
  }

  #plan() {
    const { self, state, maxMoves = DEFAULT_MAX_MOVES } = this.#options;
    const first = Math.min(...[...state.nodes.keys()].filter((node) => state.isUp(node)));
    const changes = first === self.id && !this.#isStopped ? planMoves(state, maxMoves) : [];
    return changes.length > 0 ? changes : undefined;
  }
}
