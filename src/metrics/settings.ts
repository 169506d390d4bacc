export const METRICS_SETTINGS = {};
