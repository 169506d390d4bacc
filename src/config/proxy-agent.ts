import { EnvHttpProxyAgent } from 'undici';
import { isLoopback } from './address.js';
import { ConfigError } from './config-error.js';

const LOOPBACK_HOSTS = 'localhost,127.0.0.1,[::1]';

/** For requests to outside services: it goes by `HTTPS_PROXY`, `HTTP_PROXY` and `NO_PROXY`, in either case. */
export function proxyAgent(): EnvHttpProxyAgent {
  // Proxies commonly refuse to tunnel to any port but 443.
  return new EnvHttpProxyAgent({ ...proxiesIn(process.env), proxyTunnel: false });
}

export function proxiesIn(env: NodeJS.ProcessEnv) {
  const noProxy = (env.no_proxy ?? env.NO_PROXY ?? '').trim();
  if (noProxy === '*') return { httpProxy: '', httpsProxy: '', noProxy };
  const [httpProxy, httpsProxy] = [proxyIn(env, 'HTTP_PROXY'), proxyIn(env, 'HTTPS_PROXY')];
  // A proxy on another machine would take our loopback for its own.
  const isRemote = [httpProxy, httpsProxy].some(
    (url) => url !== '' && !isLoopback(new URL(url).hostname.replace(/^\[|\]$/g, '')),
  );
  return { httpProxy, httpsProxy, noProxy: isRemote ? `${noProxy},${LOOPBACK_HOSTS}` : noProxy };
}

/** Empty if there is none. The error does not quote it, as it may hold a password. */
function proxyIn(env: NodeJS.ProcessEnv, variable: string): string {
  const text = (env[variable.toLowerCase()] || env[variable] || '').trim();
  // As curl does, it takes a bare "host:port".
  const url = text === '' || text.includes('://') ? text : `http://${text}`;
  if (url === '' || (/^https?:/i.test(url) && URL.canParse(url))) return url;
  throw new ConfigError(
    `${variable} must be an http or https URL, such as "http://proxy.example.com:3128". To use no proxy, set NO_PROXY=*.`,
  );
}
