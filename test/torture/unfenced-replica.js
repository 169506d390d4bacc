import { FrameKind } from '../../dist/shards/worker/replication/frames.js';
import { Replica as Fenced } from '../../dist/shards/worker/replication/replica.js';

/** Then all take the roles that they were given, so that the partition goes on and the harm shows. */
const USURPATION_MS = 1000;

/** A deposed leader goes on until it has met the other copies again, and they follow it in its old epoch. */
export class Replica extends Fenced {
  #given = { kind: 'idle' };
  #isAstray = false;

  assign(role) {
    const isDeposed = this.leader && role.kind === 'follower' && !this.#given.isResigning;
    this.#given = role;
    if (isDeposed && !this.#isAstray) this.#goAstray();
    if (!this.#isAstray) super.assign(role);
  }

  hear(frame) {
    if (frame.kind === FrameKind.invite && frame.epoch < this.#given.epoch && !this.#isAstray) {
      super.assign({ kind: 'follower', epoch: frame.epoch, leader: frame.link.node });
      this.#goAstray();
    }
    super.hear(frame);
  }

  #goAstray() {
    let wasCutOff = this.leader !== undefined;
    const review = this.hub.parts.loop.chore(USURPATION_MS, () => {
      this.#isAstray = wasCutOff;
      wasCutOff = this.leader?.feeds.every(({ node }) => !this.hub.linkTo(node)) === true;
      if (this.#isAstray) review.schedule();
      else super.assign(this.#given);
    });
    this.#isAstray = true;
    review.schedule();
  }
}
