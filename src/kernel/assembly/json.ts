// The entry of a module of its own, which only the REST API loads.
export { writeMessages } from './json-poll';
export { hasKeys, listAt, listEnd, readEnvelope, seedIds } from './json-send';
export { useScratch } from './memory';
