import { randomBytes } from 'node:crypto';
import { answering, type Handler, type KafkaHost } from '../handler.js';
import { InitProducerId } from '../wire/data-apis.js';
import { refuse } from '../wire/errors.js';
import { fetchHandler } from './fetch.js';
import { offsetHandlers } from './offsets.js';
import { produceHandler } from './produce.js';

/**
 * An id is 53 random bits, so no restart, restore or other node has to know which were given out. It need only differ
 * from those that one partition remembers.
 */
const initProducerId = answering(InitProducerId, ({ transactionalId }) => {
  if (transactionalId !== null)
    refuse('transactionalIdAuthorizationFailed', 'Galgo has no transactions. Unset transactional.id.');
  return { producerId: Number(randomBytes(8).readBigUInt64LE() >> 11n), producerEpoch: 0 };
});

export function dataHandlers(host: KafkaHost): Handler[] {
  return [produceHandler(host), fetchHandler(host), initProducerId, ...offsetHandlers(host)];
}
