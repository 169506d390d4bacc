export const APPS_SETTINGS = {};
