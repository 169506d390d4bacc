export { ConfigError } from './core/config/config-error.js';
export { type Broker, type BrokerOptions, startBroker } from './core/embedded.js';
