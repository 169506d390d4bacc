export { admit, seedIds } from './admit';
export { copy, useScratch } from './memory';
export { headerIsValid, sealBatch, sealHeader, stampFrames, verifyRecord } from './record';
export { addRecords, beginReply, replyInPlace } from './render';
export { hash } from './xxh3';
