/** Reads certificates and keys, PEM or DER, for broker and client alike. */
import { createPrivateKey, type KeyObject, X509Certificate } from 'node:crypto';

export type Encoded = string | Uint8Array;

const DER_KEY_TYPES = ['pkcs8', 'sec1', 'pkcs1'] as const;

/** The DER of each PEM block whose label ends so, or else the input, taken to be DER. */
export function derBlocks(encoded: Encoded, label: string): Buffer[] {
  const bytes = Buffer.from(encoded as Uint8Array);
  // PEM is ASCII, so leaving out zeros reads UTF-16 too.
  const text = bytes.toString('latin1').replaceAll('\0', '');
  if (!text.includes('-----BEGIN ')) return [bytes];
  const blocks = text.matchAll(new RegExp(`-----BEGIN (?:[A-Z\\d]+ )?${label}-----([^-]*)-----END `, 'g'));
  return Array.from(blocks, ([, base64 = '']) => Buffer.from(base64, 'base64'));
}

/** `name` is what an error calls the input. */
export function readCertificates(encoded: Encoded, name: string): [X509Certificate, ...X509Certificate[]] {
  let cause: unknown;
  try {
    const [first, ...rest] = derBlocks(encoded, 'CERTIFICATE').map((der) => new X509Certificate(der));
    if (first) return [first, ...rest];
  } catch (error) {
    cause = error;
  }
  throw new Error(`${name} holds no certificate in PEM or DER.`, { cause });
}

export function readPrivateKey(encoded: Encoded, name: string): KeyObject {
  for (const key of derBlocks(encoded, 'PRIVATE KEY')) {
    for (const type of DER_KEY_TYPES) {
      try {
        return createPrivateKey({ key, format: 'der', type });
      } catch {
        // DER does not say which of the types it is.
      }
    }
  }
  throw new Error(`${name} holds no private key in PEM or DER, or one that needs a passphrase.`);
}

/** A certificate chain, its holder's first, and that one's key. */
export interface Identity {
  readonly chain: readonly X509Certificate[];
  readonly key: KeyObject;
}

export function readIdentity(cert: Encoded, certName: string, key: Encoded, keyName: string): Identity {
  const identity = { chain: readCertificates(cert, certName), key: readPrivateKey(key, keyName) };
  if (identity.chain[0].checkPrivateKey(identity.key)) return identity;
  throw new Error(`${keyName} is not the key of the first certificate in ${certName}.`);
}

/** As `node:tls` takes it. */
export function identityAsPem({ chain, key }: Identity): { cert: string; key: string } {
  return { cert: chain.join(''), key: key.export({ format: 'pem', type: 'pkcs8' }).toString() };
}

/** As the QUIC addon takes it. */
export function identityAsDer({ chain, key }: Identity): [chain: Buffer[], key: Buffer] {
  return [chain.map(({ raw }) => raw), key.export({ format: 'der', type: 'pkcs8' })];
}
