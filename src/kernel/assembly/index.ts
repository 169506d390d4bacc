export { admit, seedIds } from './admit';
export { replyChecksum } from './batch-checksum';
export { clearKeyTable, dropFrames, extendList, listKeys, routeKeys, settleRoutes } from './compaction';
export { unmask } from './mask';
export { copy, useScratch } from './memory';
export { headerIsValid, sealBatch, sealBody, sealHeader, stampFrames, verifyRecord } from './record';
export { addRecords, beginReply, canSlice, replyInPlace } from './render';
export { hash } from './xxh3';
