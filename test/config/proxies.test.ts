import { expect, test } from 'vitest';
import { proxiesIn } from '../../dist/config/proxy-agent.js';

test.each([
  [{ HTTP_PROXY: 'proxy.example:3128', NO_PROXY: 'a' }, 'a,localhost,127.0.0.1,[::1]'],
  [{ HTTP_PROXY: '127.0.0.1:3128', https_proxy: 'http://[::1]:3128', NO_PROXY: 'a' }, 'a'],
  [{ HTTPS_PROXY: 'socks5://proxy.example', NO_PROXY: '*' }, '*'],
])('with %j, the hosts that get no proxy are %s', (env, noProxy) => {
  expect(proxiesIn(env).noProxy).toBe(noProxy);
});
