export { type Address, formatAddress, parseAddress } from './address.js';
export type { Config } from './config.js';
export { ConfigError } from './config-error.js';
export { loadConfig } from './load.js';
export { resolveConfig } from './resolve.js';
export type { Settings } from './settings.js';
