export type { Entry } from '../entries.js';
export { LogError, type LogErrorCode, type LogErrorDetails } from '../errors.js';
export { MessageLog, type Payload, type SliceOptions } from './message-log.js';
export type { MessageLogOptions } from './options.js';
