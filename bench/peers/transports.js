/** For each, the section of both brokers' settings, and iggy-bench's words. Certificates are self-signed. */
export const TRANSPORTS = {
  tcp: { section: 'TCP', words: ['tcp', '--nodelay'] },
  tls: { section: 'TCP', words: ['tcp', '--nodelay', '--tls'] },
  websocket: { section: 'WEBSOCKET', words: ['ws'] },
  quic: { section: 'QUIC', words: ['quic'] },
  http: { section: 'HTTP', words: ['http'] },
};
