import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test, vi } from 'vitest';
import { archiveLocation } from '../../dist/archive/stores/location.js';
import { S3Store } from '../../dist/archive/stores/s3-store.js';
import { resolveConfig } from '../../dist/config/index.js';
import { scratchDirectory } from '../support/scratch.js';
import { awsEnvironment, refuse, serve, startMockS3 } from './mock-s3.js';

const BYTES = Buffer.from('some bytes');
const FIXED = { s3_access_key_id: 'fixed', s3_secret_access_key: 'hunter2' };

function storeAt(s3_endpoint, { env = awsEnvironment(), settings = {}, patience = undefined } = {}) {
  for (const [name, value] of Object.entries(env)) vi.stubEnv(name, value);
  onTestFinished(() => vi.unstubAllEnvs());
  const archive = { location: 's3://bucket', s3_endpoint, ...settings };
  return new S3Store(archiveLocation(resolveConfig({ archive }, {})), patience);
}

const asJson = (id, Expiration) =>
  JSON.stringify({
    Code: 'Success',
    AccessKeyId: id,
    SecretAccessKey: 'hunter2',
    Token: `token-${id}`,
    Expiration,
  });

/** Each makes `current()` what its source hands out, and returns the variables that lead there. */
const SOURCES = {
  async "a machine's role"(current) {
    const { url } = await serve(({ url }, response) =>
      response.end(
        url.endsWith('/role') ? asJson(...current()) : url.endsWith('/token') ? 'session' : 'role',
      ),
    );
    return { AWS_EC2_METADATA_DISABLED: undefined, AWS_EC2_METADATA_SERVICE_ENDPOINT: url };
  },
  async "a container's role"(current) {
    const { url } = await serve((_, response) => response.end(asJson(...current())));
    return { AWS_CONTAINER_CREDENTIALS_FULL_URI: url };
  },
  async 'a web identity'(current) {
    const tokenFile = join(scratchDirectory(), 'token');
    writeFileSync(tokenFile, 'who-we-are');
    const { url } = await serve((_, response, body) => {
      if (!String(body).includes('WebIdentityToken=who-we-are')) return refuse(response, 403, 'AccessDenied');
      const [id, expiration] = current();
      const fields = `<AccessKeyId>${id}</AccessKeyId><SecretAccessKey>hunter2</SecretAccessKey><SessionToken>token-${id}</SessionToken><Expiration>${expiration}</Expiration>`;
      const result = `<AssumeRoleWithWebIdentityResult><Credentials>${fields}</Credentials></AssumeRoleWithWebIdentityResult>`;
      response.end(`<AssumeRoleWithWebIdentityResponse>${result}</AssumeRoleWithWebIdentityResponse>`);
    });
    return {
      AWS_WEB_IDENTITY_TOKEN_FILE: tokenFile,
      AWS_ROLE_ARN: 'arn:aws:iam::123456789012:role/galgo',
      AWS_ENDPOINT_URL_STS: url,
    };
  },
};

const acceptOnly =
  (validId) =>
  ({ keyId, token }, response) =>
    (keyId !== validId() || token !== `token-${keyId}`) && refuse(response, 400, 'ExpiredToken');

test.for(Object.keys(SOURCES))('credentials from %s are kept while they last, and renewed', async (name) => {
  const s3 = await startMockS3();
  let id = 'first';
  let askCount = 0;
  const current = () => {
    askCount += 1;
    return [id, new Date(Date.now() + 3_600_000).toISOString()];
  };
  s3.fault = acceptOnly(() => id);
  const store = storeAt(s3.url, { env: awsEnvironment(await SOURCES[name](current)) });
  await store.put('a', BYTES);
  await store.put('b', BYTES);
  expect(askCount).toBe(1);

  // The server ends them early.
  id = 'second';
  expect(await store.get('a', { maxBytes: 100 })).toEqual(BYTES);

  // They run out, and are replaced before the server sees them again.
  id = 'third';
  s3.requests.length = 0;
  vi.useFakeTimers({ toFake: ['Date'], now: Date.now() + 2 * 3_600_000 });
  onTestFinished(() => vi.useRealTimers());
  await store.put('c', BYTES);
  expect(s3.requests.map(({ keyId }) => keyId)).toEqual(['third']);
});

test('a profile is read again when its credentials have expired', async () => {
  const s3 = await startMockS3();
  const env = awsEnvironment({ AWS_PROFILE: 'galgo' });
  const path = env.AWS_SHARED_CREDENTIALS_FILE;
  s3.fault = acceptOnly(() => /key_id = (\w+)/.exec(readFileSync(path, 'utf8'))[1]);
  const store = storeAt(s3.url, { env });
  for (const id of ['first', 'second']) {
    const lines = [
      '[galgo]',
      `aws_access_key_id = ${id}`,
      'aws_secret_access_key = s',
      `aws_session_token = token-${id}`,
    ];
    writeFileSync(path, lines.join('\r\n'));
    await store.put(id, BYTES);
  }
  expect([...s3.objects.keys()]).toEqual(['first', 'second']);
});

test('the settings come before every other source, and the error says that they cannot be renewed', async () => {
  const s3 = await startMockS3();
  const env = awsEnvironment({
    AWS_ACCESS_KEY_ID: 'other',
    AWS_SECRET_ACCESS_KEY: 's',
    AWS_USE_FIPS_ENDPOINT: 'true',
  });
  const store = storeAt(s3.url, { env, settings: { ...FIXED, s3_session_token: 'token-fixed' } });
  await store.put('a', BYTES);
  expect(s3.requests).toMatchObject([{ keyId: 'fixed', token: 'token-fixed' }]);
  s3.fault = acceptOnly(() => 'newer');
  await expect(store.put('a', BYTES)).rejects.toThrow(/400 ExpiredToken.*cannot be renewed/);
});

test('with no credentials anywhere, the error says where they can be given', async () => {
  const s3 = await startMockS3();
  const asked = storeAt(s3.url).folders('', AbortSignal.timeout(1000));
  await expect(asked).rejects.toThrow(/needs credentials.*archive.s3_access_key_id.*role or a profile/);
  expect(s3.requests).toEqual([]);
});

test('what is no answer of S3 is refused: a page, a redirect, a missing bucket, too many bytes', async () => {
  const s3 = await startMockS3();
  const store = storeAt(s3.url, { settings: FIXED });
  await store.put('a', BYTES);
  await expect(store.get('a', { maxBytes: BYTES.length - 1 })).rejects.toMatchObject({ code: 'BAD_COPY' });
  expect(await store.get('b', { maxBytes: 1 })).toBeUndefined();
  const answers = [
    [(response) => response.end('<html><body>Welcome</body></html>'), 'sent something other than a listing.'],
    [(response) => response.writeHead(307, { location: `${s3.url}/bucket` }).end(), 'answered 307.'],
    [(response) => response.writeHead(403).end('hunter2 may not'), 'answered 403.'],
    [(response) => refuse(response, 404, 'NoSuchBucket'), 'answered 404 NoSuchBucket.'],
  ];
  for (const [answer, what] of answers) {
    s3.fault = (_, response) => answer(response);
    await expect(store.folders('')).rejects.toMatchObject({
      code: 'REFUSED',
      message: `s3://bucket at ${s3.url} ${what}`,
    });
  }
  await expect(store.get('a', { maxBytes: 100 })).rejects.toThrow('NoSuchBucket');
});

test('HTTP_PROXY carries the requests, unless NO_PROXY names the host', async () => {
  const s3 = await startMockS3();
  const proxied = [];
  const proxy = await serve(({ url, headers }, response) => {
    proxied.push([url.split('?')[0], headers['proxy-authorization']]);
    response.end();
  });
  const through = (variables) => storeAt(s3.url, { env: awsEnvironment(variables), settings: FIXED });
  const HTTP_PROXY = proxy.url.replace('http://', 'ada:p%40ss@');
  await through({ HTTP_PROXY }).put('a', BYTES);
  await through({ HTTP_PROXY, NO_PROXY: 'example.com, 127.0.0.1' }).put('b', BYTES);
  expect(proxied).toEqual([[`${s3.url}/bucket/a`, `Basic ${btoa('ada:p@ss')}`]]);
  expect([...s3.objects.keys()]).toEqual(['b']);
  expect(() => through({ HTTPS_PROXY: 'ftp://ada:hunter2@127.0.0.1' })).toThrow(
    /^HTTPS_PROXY must be(?!.*hunter2)/,
  );
});
