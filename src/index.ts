export { ConfigError } from './config/config-error.js';
export { type Broker, type BrokerOptions, startBroker } from './server/embedded.js';
