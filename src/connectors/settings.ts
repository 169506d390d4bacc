export const CONNECTORS_SETTINGS = {};
