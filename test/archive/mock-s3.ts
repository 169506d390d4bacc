import { createHash } from 'node:crypto';
import { once } from 'node:events';
import { createServer } from 'node:http';
import { createServer as createTlsServer } from 'node:https';
import { join } from 'node:path';
import { onTestFinished } from 'vitest';
import { scratchDirectory } from '../support/scratch.js';

const NOWHERE = 'http://127.0.0.1:1';
const PAGE_KEYS = 3;

/** Keeps the AWS library from this machine's own profiles and proxies, and from every address but loopback. */
export function awsEnvironment(more = {}) {
  const directory = scratchDirectory();
  const inherited = Object.keys(process.env).filter((name) => /^AWS_|_proxy$/i.test(name));
  return {
    ...Object.fromEntries(inherited.map((name) => [name, undefined])),
    AWS_EC2_METADATA_DISABLED: 'true',
    AWS_EC2_METADATA_SERVICE_ENDPOINT: NOWHERE,
    AWS_ENDPOINT_URL: NOWHERE,
    AWS_ENDPOINT_URL_STS: NOWHERE,
    AWS_CONFIG_FILE: join(directory, 'config'),
    AWS_SHARED_CREDENTIALS_FILE: join(directory, 'credentials'),
    ...more,
  };
}

/** A server on loopback until the test ends. `answer` also gets the request's body. */
export async function serve(answer, tls = undefined) {
  const listener = (request, response) =>
    request.toArray().then(
      (chunks) => answer(request, response, Buffer.concat(chunks)),
      () => {},
    );
  const server = tls ? createTlsServer(tls, listener) : createServer(listener);
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => server.close().closeAllConnections());
  return { server, url: `${tls ? 'https' : 'http'}://127.0.0.1:${server.address().port}` };
}

export function refuse(response, status, code, headers = {}) {
  response.writeHead(status, headers).end(`<Error><Code>${code}</Code><Message>hunter2</Message></Error>`);
  return true;
}

/**
 * One bucket in memory. Like a bucket with Object Lock it demands a checksum, and like an old server it knows only
 * MD5. `fault` sees each request first, and returns true if it has dealt with it.
 */
export async function startMockS3(tls = undefined) {
  const s3 = { objects: new Map(), requests: [], fault: undefined };
  const { url } = await serve((request, response, body) => {
    const { method, headers } = request;
    const { pathname, searchParams } = new URL(request.url, url);
    const key = decodeURIComponent(pathname.replace(/^\/bucket\/?/, ''));
    const keyId = /Credential=([^/]+)/.exec(headers.authorization)?.[1];
    const seen = { method, key, keyId, token: headers['x-amz-security-token'] };
    s3.requests.push(seen);
    if (s3.fault?.(seen, response)) return;
    if (Object.keys(headers).some((name) => /checksum|trailer|content-encoding/.test(name)))
      return refuse(response, 501, 'NotImplemented');
    if (key === '') return response.end(listing([...s3.objects.keys()], searchParams));
    if (method === 'GET')
      return s3.objects.has(key) ? response.end(s3.objects.get(key)) : refuse(response, 404, 'NoSuchKey');
    if (method === 'DELETE') s3.objects.delete(key);
    else if (headers['content-md5'] === createHash('md5').update(body).digest('base64'))
      s3.objects.set(key, body);
    else return refuse(response, 400, 'InvalidRequest');
    response.end();
  }, tls);
  const keys = { GALGO_ARCHIVE_S3_ACCESS_KEY_ID: 'fixed', GALGO_ARCHIVE_S3_SECRET_ACCESS_KEY: 'hunter2' };
  return Object.assign(s3, { url, env: awsEnvironment({ GALGO_ARCHIVE_S3_ENDPOINT: url, ...keys }) });
}

function listing(keys, query) {
  const prefix = query.get('prefix') ?? '';
  const shorten = (key) =>
    query.has('delimiter') ? prefix + /^[^/]*\/?/.exec(key.slice(prefix.length))[0] : key;
  const names = [...new Set(keys.filter((key) => key.startsWith(prefix)).map(shorten))]
    .filter((name) => name > (query.get('continuation-token') ?? ''))
    .sort();
  const page = names.slice(0, PAGE_KEYS);
  const entries = page.map((name) =>
    name.endsWith('/')
      ? `<CommonPrefixes><Prefix>${name}</Prefix></CommonPrefixes>`
      : `<Contents><Key>${name}</Key></Contents>`,
  );
  const next =
    names.length > PAGE_KEYS ? `<NextContinuationToken>${page.at(-1)}</NextContinuationToken>` : '';
  return `<ListBucketResult><Name>bucket</Name>${entries.join('')}${next}</ListBucketResult>`;
}
