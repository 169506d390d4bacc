/** Revocation lists. Their library is slow to load, so import this only when needed. */
import { constants, type KeyObject, verify, type X509Certificate } from 'node:crypto';
import * as x509 from '@peculiar/x509';
import { derBlocks } from '../../base/pem.js';
import type { Link } from './chain.js';
import { canonicalSerial } from './files.js';

/** Marks an entry for a certificate that another authority than the list's own has issued. */
const CERTIFICATE_ISSUER = '2.5.29.29';

const issuerNames = new WeakMap<X509Certificate, string>();

/** RFC 5280 compares names without regard to letter case or runs of spaces. */
const canonicalName = (name: string) => name.toLowerCase().replace(/ +/g, ' ');

function issuerNameOf(certificate: X509Certificate): string {
  const name =
    issuerNames.get(certificate) ?? canonicalName(new x509.X509Certificate(String(certificate)).issuer);
  issuerNames.set(certificate, name);
  return name;
}

export class RevocationList extends x509.X509Crl {
  readonly #serials = new Set(this.entries.map(({ serialNumber }) => canonicalSerial(serialNumber)));
  readonly #isIndirect = this.entries.some(({ extensions }) =>
    extensions.some(({ type }) => type === CERTIFICATE_ISSUER),
  );
  #signer: KeyObject | undefined;

  get isCurrent(): boolean {
    return this.thisUpdate.getTime() <= Date.now() && Date.now() <= (this.nextUpdate?.getTime() ?? Infinity);
  }

  lists({ serialNumber }: X509Certificate): boolean {
    return this.#serials.has(canonicalSerial(serialNumber));
  }

  namesIssuerOf(certificate: X509Certificate): boolean {
    return canonicalName(this.issuer) === issuerNameOf(certificate);
  }

  isSignedBy({ publicKey: key }: X509Certificate): boolean {
    if (this.#signer) return this.#signer.equals(key);
    const { name, hash } = this.signatureAlgorithm as { name: string; hash?: { name: string } };
    const padding = name === 'RSA-PSS' ? constants.RSA_PKCS1_PSS_PADDING : undefined;
    try {
      const signed = new Uint8Array(this.asn.tbsCertListRaw as ArrayBuffer);
      if (verify(hash?.name, signed, { key, padding }, new Uint8Array(this.signature))) this.#signer = key;
    } catch {
      // The key is of another type than the signature.
    }
    return this.#signer !== undefined;
  }

  /**
   * A serial number means something only with its issuer. A list in the issuer's name is believed even if
   * its signature is not the issuer's, unless it is that of another of the `authorities`.
   */
  revokes({ certificate, issuer }: Link, authorities: readonly X509Certificate[]): boolean {
    if (!this.lists(certificate)) return false;
    if (this.#isIndirect) return true;
    if (!this.namesIssuerOf(certificate)) return false;
    return (issuer && this.isSignedBy(issuer)) || !authorities.some((each) => this.isSignedBy(each));
  }

  /** Whether the certificate's absence from this list shows that it is not revoked. */
  covers({ certificate, issuer }: Link): boolean {
    return (
      this.isCurrent && this.namesIssuerOf(certificate) && issuer !== undefined && this.isSignedBy(issuer)
    );
  }

  toPem(): string {
    return `${x509.PemConverter.encode(this.rawData, 'X509 CRL')}\n`;
  }
}

export function readRevocations(bytes: Uint8Array, name: string): RevocationList[] {
  let cause: unknown;
  try {
    const lists = derBlocks(bytes, 'CRL').map((der) => new RevocationList(new Uint8Array(der)));
    if (lists.length > 0) return lists;
  } catch (error) {
    cause = error;
  }
  throw new Error(`${name} holds no revocation list in PEM or DER.`, { cause });
}
