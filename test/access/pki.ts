import { execFile, spawnSync } from 'node:child_process';
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { skipWithout } from '../support/programs.js';

export const skipOpenssl = skipWithout(
  spawnSync('openssl', ['version']).status === 0,
  'openssl',
  'the tests of certificate chains',
);

const SETTINGS = `
[ca]
default_ca = own
[own]
database = index.txt
default_md = default
[req]
distinguished_name = none
[none]
[authority]
basicConstraints = critical, CA:true
keyUsage = critical, keyCertSign, cRLSign
subjectKeyIdentifier = hash
authorityKeyIdentifier = keyid
[client]
extendedKeyUsage = clientAuth
authorityKeyIdentifier = keyid
[list]
authorityKeyIdentifier = keyid
`;

const KEYS = { ec: 'ec -pkeyopt ec_paramgen_curve:P-256', rsa: 'rsa:2048', ed25519: 'ed25519' };

const openssl = (cwd, line) => promisify(execFile)('openssl', line.split(' '), { cwd });

/** Certificates and revocation lists, all made and judged by the real `openssl`. */
export function publicKeyInfrastructure(directory) {
  let count = 0;
  const fileOf = (...texts) => {
    const path = join(directory, `file-${count++}.pem`);
    writeFileSync(path, texts.join(''));
    return path;
  };

  /** Self-signed without an `issuer`. `chain` is what its holder shows. */
  async function make(name, { issuer = undefined, serial = 1, kind = 'authority', key = 'ec' } = {}) {
    const folder = join(directory, `holder-${count++}`);
    mkdirSync(folder);
    writeFileSync(join(folder, 'openssl.cnf'), SETTINGS);
    const signer = issuer ? ` -CA ${issuer.folder}/cert.pem -CAkey ${issuer.folder}/key.pem` : '';
    await openssl(
      folder,
      `req -x509 -config openssl.cnf -extensions ${kind} -newkey ${KEYS[key]} -nodes -keyout key.pem -out cert.pem -days 2 -subj /CN=${name} -set_serial ${serial}${signer}`,
    );
    const read = (file) => readFileSync(join(folder, file), 'utf8');
    return {
      folder,
      cert: read('cert.pem'),
      key: read('key.pem'),
      chain: read('cert.pem') + (issuer?.chain ?? ''),
    };
  }

  async function list({ folder }, revoked = [], dates = '-crldays 1') {
    const ca = 'ca -config openssl.cnf -cert cert.pem -keyfile key.pem';
    writeFileSync(join(folder, 'index.txt'), '');
    for (const holder of revoked) await openssl(folder, `${ca} -revoke ${holder.folder}/cert.pem`);
    return (await openssl(folder, `${ca} -gencrl -crlexts list ${dates}`)).stdout;
  }

  function accepts(holder, authorities, lists, check = '-crl_check_all') {
    const files = `-CAfile ${fileOf(...authorities)} -CRLfile ${fileOf(...lists)} -untrusted ${fileOf(holder.chain)}`;
    return openssl(holder.folder, `verify -purpose sslclient ${check} ${files} cert.pem`).then(
      () => true,
      ({ stderr }) => {
        if (!stderr.includes('verification failed')) throw new Error(stderr);
        return false;
      },
    );
  }

  return { make, list, accepts, fileOf };
}
