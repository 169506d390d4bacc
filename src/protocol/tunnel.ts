/** The binary protocol over plain HTTP requests, as both ends know it. docs/transports.md describes it. */
export const Tunnel = {
  path: '/tunnel',
  /** Names the connection. It is as secret as a login, so it stays out of URLs, which proxies log. */
  keyHeader: 'galgo-tunnel',
  /** How many bytes have gone this way before, so that a lost or repeated request is noticed. */
  positionHeader: 'galgo-position',
  closedStatus: 410,
  /** Under the megabyte that proxies usually allow a request. */
  sendBytes: 1000 * 1000,
  /** A read with nothing to return is answered after this, before a proxy gives up on it. */
  holdMs: 20_000,
} as const;
