export type { Entry } from '../entries.js';
export { LogError, type LogErrorCode, type LogErrorDetails } from '../errors.js';
export type { KeyedEntry, Payload } from './inputs.js';
export { MessageLog, type SliceOptions } from './message-log.js';
export type { MessageLogOptions } from './options.js';
