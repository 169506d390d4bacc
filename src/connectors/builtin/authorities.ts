import { systemCode } from '../../base/errors.js';

/** Whether a TLS handshake failed because nobody that we trust vouches for the server. */
export const isUnknownAuthority = (error: unknown) =>
  /SELF_SIGNED|UNABLE_TO_(GET_ISSUER|VERIFY)|CERT_UNTRUSTED/.test(systemCode(error) ?? '');
