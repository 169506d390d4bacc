import { once } from 'node:events';
import { createServer } from 'node:https';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { identityAsPem } from '../../dist/base/pem.js';
import { BadRecord } from '../../dist/connectors/index.js';
import { Job } from '../../dist/connectors/worker/job.js';
import { issueServer } from '../../dist/core/certs/authority.js';
import { drain, openBuiltIn, serve } from './support.js';

async function write(url) {
  return (await openBuiltIn('sink', 'http', { url })).write([{ value: 1 }]);
}

const failureAfter = async (...answer) =>
  write(`http://${await serve(() => answer)}`).catch((error) => error);

describe('Retry-After', () => {
  const date = 'Sun, 06 Nov 1994 08:49:37 GMT';
  test.each([
    [429, '10', 10_000],
    [503, 'Sun, 06 Nov 1994 08:49:47 GMT', 10_000],
    [503, 'Sunday, 06-Nov-94 08:49:47 GMT', 10_000],
    [503, 'Sun Nov  6 08:49:47 1994', 10_000],
    [503, 'Sun, 06 Nov 1994 08:00:00 GMT', 0],
    [503, 'soon', undefined],
    [409, '10', 10_000],
    [413, '10', 10_000],
  ])('with status %i, "%s" is an outage and a pause of %s ms', async (status, value, pauseMs) => {
    const failure = await failureAfter(status, '', { date, 'retry-after': value });
    expect(failure).not.toBeInstanceOf(BadRecord);
    expect(failure).toMatchObject({ status, retryAfterMs: pauseMs });
  });

  test('is waited for, though it is longer than max_retry_delay', async () => {
    const spec = { retryDelayMs: 1, maxRetryDelayMs: 1 };
    const job = new Job(spec, { retries: 0 }, new AbortController().signal, () => {}, String);
    const sleep = vi.spyOn(job, 'sleep').mockResolvedValue();
    await job.backOff(await failureAfter(429, '', { 'retry-after': '10' }));
    expect(sleep.mock.calls).toEqual([[10_000]]);
  });
});

test('a conflict is the fault of the record', async () => {
  expect(await failureAfter(409, 'exists')).toBeInstanceOf(BadRecord);
});

test('a redirect is named without its path, which may hold a secret', async () => {
  const { message } = await failureAfter(301, '', { location: '/new?key=hunter2' });
  expect(message).toMatch(/answered 301, a redirect to another path, which is not followed$/);
});

test('the error about a private authority says how to trust it', async () => {
  const identity = identityAsPem(await issueServer(['127.0.0.1'], new Date(Date.now() + 60_000)));
  await using server = createServer(identity).listen(0, '127.0.0.1');
  await once(server, 'listening');
  await expect(write(`https://127.0.0.1:${server.address().port}`)).rejects.toThrow('NODE_EXTRA_CA_CERTS');
});

describe('next links', () => {
  /** Serves `items` in pages of two. `link` makes the field that leads to a page. */
  async function pages(items, link = (page) => `<?key=hunter2&page=${page}>; rel="next"`) {
    const address = await serve(({ url }) => {
      const query = new URL(url, 'http://host').searchParams;
      if (query.get('key') !== 'hunter2') return [401];
      const page = Number(query.get('page'));
      const body = JSON.stringify({ total: items.length, data: items.slice(2 * page, 2 * page + 2) });
      return [200, body, 2 * page + 2 < items.length ? { link: link(page + 1) } : {}];
    });
    const options = { url: `http://${address}/items?key=hunter2`, records_field: 'data' };
    return (context = {}, more = { follow_links: true }) =>
      openBuiltIn('source', 'http', { ...options, ...more }, context);
  }

  test('are followed, also across a restart, and on from the last page when the list grows', async () => {
    const items = [1, 2, 3, 4, 5, 6];
    const open = await pages(items);
    const { records, position } = await (await open()).read();
    expect(JSON.stringify(position)).not.toContain('hunter2');
    const source = await open({ position: JSON.parse(JSON.stringify(position)) });
    expect([...records.map(({ value }) => value), ...(await drain(source)).values]).toEqual(items);
    expect((await drain(source)).values).toEqual([]);
    items.push(7);
    expect((await drain(source)).values).toEqual([5, 6, 7]);
  });

  test('do not hide what is new on the first page', async () => {
    const items = [3, 2, 1];
    const source = await (await pages(items))();
    await drain(source);
    items.unshift(4);
    expect((await drain(source)).values).toEqual([4, 3, 2, 1]);
  });

  test.each([
    ['</other>; rel=prev; title="a, <b>; rel=next", </items?key=hunter2&page=1>; REL="last Next"', [1, 2, 3]],
    ['<?key=hunter2&page=1>; rel=next; anchor="/other"', [1, 2]],
    ['<?key=hunter2>; rel=next', [1, 2]],
  ])('%s gives %j', async (field, expected) => {
    expect((await drain(await (await pages([1, 2, 3], () => field))())).values).toEqual(expected);
  });

  test('never lead to another origin, and can be switched off', async () => {
    const elsewhere = vi.fn(() => [200, '[]']);
    const other = await serve(elsewhere);
    const open = await pages([1, 2, 3], () => `<http://${other}/>; rel=next`);
    await expect((await open({}, { follow_links: true })).read()).rejects.toThrow(
      /next page is at .*follow_links = false/,
    );
    expect((await drain(await open({}, { follow_links: false }))).values).toEqual([1, 2]);
    expect(elsewhere).not.toHaveBeenCalled();
  });

  test.each(['<?key=hunter2&page=1>; rel="next"', '<http://OTHER/>; rel=next', 'page=2; rel=next'])(
    'unless they were asked for, %s costs one warning, and no page or repeat',
    async (field) => {
      const items = [1, 2, 3];
      const other = await serve(() => [200, '{"data":[9]}']);
      const source = await (await pages(items, () => field.replace('OTHER', other)))({}, {});
      expect((await drain(source)).values).toEqual([1, 2]);
      items.unshift(-1, 0);
      expect((await drain(source)).values).toEqual([-1, 0]);
      expect(source.logs).toEqual([expect.stringMatching(/next page.*follow_links/)]);
    },
  );
});

test('requests go through the proxy that the environment names, but for NO_PROXY', async () => {
  const seen = [];
  const target = await serve(({ url }) => [seen.push(`target ${url}`) && 204]);
  const proxy = await serve(({ method, url, headers }) => {
    seen.push(`proxy ${method} ${url} ${atob(headers['proxy-authorization'].slice(6))}`);
    return [method === 'CONNECT' ? 403 : 204];
  });
  onTestFinished(() => void vi.unstubAllEnvs());
  for (const name of ['http_proxy', 'https_proxy', 'no_proxy', 'NO_PROXY']) vi.stubEnv(name, undefined);
  vi.stubEnv('HTTP_PROXY', `plain:secret@${proxy}`);
  vi.stubEnv('HTTPS_PROXY', `http://tls:secret@${proxy}`);
  await write(`http://${target}/a`);
  await expect(write(`https://${target}/b`)).rejects.toThrow(/Cannot reach .*Proxy response \(403\)/);
  vi.stubEnv('NO_PROXY', 'localhost, 127.0.0.1');
  await write(`http://${target}/c`);
  expect(seen).toEqual([
    `proxy POST http://${target}/a plain:secret`,
    `proxy CONNECT ${target} tls:secret`,
    'target /c',
  ]);
});
