import { once } from 'node:events';
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { connect as connectTls } from 'node:tls';
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { Connection } from '../../dist/client/index.js';
import { issue, revoke } from '../../dist/core/certs/directory.js';
import { newLoginTokenName } from '../../dist/core/users/login-tokens.js';
import { outcome } from '../core/harness.js';
import { ROOT, startTestBroker } from '../support/broker.js';
import { inDays, makeCertificates, SECURE_WAYS, skipQuic } from '../transports/support.js';
import { publicKeyInfrastructure, skipOpenssl } from './pki.js';

const directory = mkdtempSync(join(tmpdir(), 'galgo-test-'));
afterAll(() => rmSync(directory, { recursive: true, force: true }));
const { make, list, accepts, fileOf } = publicKeyInfrastructure(directory);
const LAST_YEAR = '-crl_lastupdate 20200101000000Z -crl_nextupdate 20200102000000Z';

/** A broker with TLS on every transport, whose authorities and lists can be replaced. */
async function brokerTrusting(authorities, lists, settings = {}) {
  const files = { client_ca_file: fileOf(...authorities), revoked_file: fileOf(...lists) };
  const secure = { tls: true };
  const broker = await startTestBroker({
    shards: { count: 1 },
    ...{ tcp: secure, http: secure, websocket: secure, quic: skipQuic ? undefined : {} },
    tls: { ...files, ...settings },
  });
  const connect = async ({ transport }, { chain: cert, key }) => {
    const tls = { cert, key, verify: false };
    const connection = await Connection.open({ transport, port: broker[transport].port, tls });
    onTestFinished(() => connection.close());
    return connection;
  };
  const isAdmitted = (way, holder) =>
    connect(way, holder).then(
      () => true,
      (error) => (/^connection(Failed|Lost)$/.test(error.code) ? false : error),
    );
  return {
    ...broker,
    connect,
    /** One answer, if the transports agree. */
    async admits(holder) {
      const answers = await Promise.all(SECURE_WAYS.map((way) => isAdmitted(way, holder)));
      return new Set(answers).size === 1 ? answers[0] : answers;
    },
    async reload(nextAuthorities, nextLists) {
      writeFileSync(files.client_ca_file, nextAuthorities.join(''));
      writeFileSync(files.revoked_file, nextLists.join(''));
      await broker.reloadCertificates();
    },
  };
}

describe.skipIf(skipOpenssl)('a root with two intermediates, whose serial numbers collide', () => {
  const ca = {};
  const holders = {};
  const empty = {};
  beforeAll(async () => {
    ca.root = await make('Root', { key: 'rsa' });
    ca.east = await make('East', { issuer: ca.root, serial: 7 });
    ca.west = await make('West', { issuer: ca.root, serial: 8, key: 'ed25519' });
    ca.namesake = await make('East');
    for (const [name, issuer] of Object.entries(ca)) {
      holders[name] = await make(ROOT.username, { issuer, serial: name === 'root' ? 9 : 7, kind: 'client' });
      empty[name] = await list(issuer);
    }
  });

  test("a command line's login ends with the authority of its certificate, and other tokens do not", async () => {
    const broker = await brokerTrusting([ca.root.cert], [empty.root]);
    const tcp = { transport: 'tcp' };
    const [east, west] = await Promise.all(
      [holders.east, holders.west].map((one) => broker.connect(tcp, one)),
    );
    const use = (token, { tcp: { port } } = broker) =>
      Connection.open({ port, token, tls: { verify: false } });
    const login = await east.createToken(newLoginTokenName());
    await using loggedIn = await use(login);
    const derived = await loggedIn.createToken(newLoginTokenName());
    const tokens = [
      login,
      derived,
      await east.createToken('job'),
      await west.createToken(newLoginTokenName()),
    ];
    const outcomesAt = (at) =>
      Promise.all(tokens.map((token) => outcome(use(token, at).then((one) => one.close()))));
    const expected = ['invalidToken', 'invalidToken', 'done', 'done'];

    const revoked = await list(ca.root, [ca.east]);
    await broker.reload([ca.root.cert], [revoked]);
    expect(await outcomesAt(broker)).toEqual(expected);
    await expect.poll(() => outcome(loggedIn.getMe()), { timeout: 20_000 }).toBe('unauthenticated');

    await broker.close();
    const tls = { client_ca_file: fileOf(ca.root.cert), revoked_file: fileOf(revoked) };
    const again = await startTestBroker({ system: { path: broker.path }, tcp: { tls: true }, tls });
    expect(await outcomesAt(again)).toEqual(expected);
  });

  const each = async (judge) => {
    const admitted = [];
    for (const [name, holder] of Object.entries(holders))
      if ((await judge(holder)) === true) admitted.push(name);
    return admitted.join(' ');
  };
  const admittedBy = (broker) =>
    each(async (holder) => {
      const answer = await broker.admits(holder);
      expect(answer).toBeTypeOf('boolean');
      return answer;
    });
  const listsWith = (changed) => Object.values({ ...empty, ...changed }).filter(Boolean);

  test('every transport admits whom openssl does', async () => {
    const roots = [ca.root.cert, ca.namesake.cert];
    const all = Object.values(ca).map(({ cert }) => cert);
    const broker = await brokerTrusting(roots, listsWith({}), { require_revocation_lists: true });
    const cases = [
      [roots, {}, 'root east west namesake'],
      [roots, { root: await list(ca.root, [ca.east]) }, 'root west namesake'],
      [[...all.slice(0, 3)], { root: await list(ca.root, [ca.east]) }, 'root west'],
      [roots, { west: await list(ca.west, [holders.west]) }, 'root east namesake'],
      [roots, { namesake: await list(ca.namesake, [holders.namesake]) }, 'root east west'],
      [roots, { west: undefined }, 'root east namesake'],
      [roots, { root: await list(ca.root, [], LAST_YEAR) }, 'namesake'],
    ];
    for (const [authorities, changed, admitted] of cases) {
      const lists = listsWith(changed);
      await broker.reload(authorities, lists);
      expect(await each((holder) => accepts(holder, authorities, lists))).toBe(admitted);
      expect(await admittedBy(broker)).toBe(admitted);
    }
  });

  test('by default a missing list refuses nobody, and an old one still revokes', async () => {
    const broker = await brokerTrusting(
      [ca.root.cert, ca.namesake.cert],
      [await list(ca.root, [ca.west], LAST_YEAR), await list(ca.namesake, [holders.namesake])],
    );
    expect(await admittedBy(broker)).toBe('root east');
    expect(broker.logs.map(({ msg }) => msg).join()).toContain('out of date');
  });

  test('an intermediate alone admits its own clients and no others, until its root revokes it', async () => {
    const [authorities, lists] = [[ca.east.cert], [empty.east]];
    const broker = await brokerTrusting(authorities, lists);
    expect(await each((holder) => accepts(holder, authorities, lists, '-partial_chain -crl_check'))).toBe(
      'east',
    );
    expect(await admittedBy(broker)).toBe('east');
    const alone = { ...holders.east, chain: holders.east.cert };
    expect(await broker.admits(alone)).toBe(true);
    await broker.reload(authorities, [...lists, await list(ca.root, [ca.east])]);
    expect([await broker.admits(alone), await broker.admits(holders.east)]).toEqual([false, false]);
  });

  test('open connections end when their intermediate is revoked, or their authority is taken out', async () => {
    const broker = await brokerTrusting([ca.root.cert, ca.namesake.cert], [empty.root]);
    const open = (holder) => Promise.all(SECURE_WAYS.map((way) => broker.connect(way, holder)));
    const ending = [...(await open(holders.east)), ...(await open(holders.namesake))];
    const staying = await open(holders.west);
    await broker.reload([ca.root.cert], [await list(ca.root, [ca.east])]);
    for (const { closed } of ending) expect((await closed).code).toBe('connectionLost');
    for (const connection of staying) expect((await connection.getMe()).userId).toBe(0);
  });

  test('a client that offers an earlier TLS session is checked and served as before', async () => {
    const broker = await brokerTrusting([ca.root.cert], [empty.root]);
    const { chain: cert, key } = holders.east;
    let session: Buffer | undefined;
    for (let turn = 0; turn < 2; turn++) {
      const socket = connectTls({ ...broker.http, cert, key, session, rejectUnauthorized: false });
      socket.on('session', (next) => (session = next));
      socket.write('GET /streams HTTP/1.1\r\nhost: galgo\r\n\r\n');
      expect(String(await Promise.race([once(socket, 'data'), once(socket, 'close')]))).toContain('200 OK');
      socket.destroy();
    }
  });

  test("revoking a certificate of Galgo's own keeps the lists of other authorities", async () => {
    const certs = await makeCertificates();
    const foreign = await list(ca.root, [ca.east]);
    writeFileSync(certs.revokedFile, foreign, { flag: 'a' });
    const issued = await issue(certs.directory, ROOT, inDays(1));
    await revoke(certs.directory, issued.certFile);
    const lists = [readFileSync(certs.revokedFile, 'utf8')];
    expect(lists[0]).toContain(foreign);
    const judge = ({ certFile }) =>
      accepts({ folder: join(certFile, '..'), chain: readFileSync(certFile, 'utf8') }, [certs.ca], lists);
    expect([await judge(certs.client), await judge(issued)]).toEqual([true, false]);
  });
});
