/** A channel has a bit for each guest that may wait on it. Apart from the settings, which guests' threads do not load. */
export const MAX_GUESTS = 256;
