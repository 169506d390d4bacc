export const ARCHIVE_SETTINGS = {};
