import { type Agent, EnvHttpProxyAgent } from 'undici';
import { ConfigError } from './config-error.js';

/** For requests to outside services: it goes by `HTTPS_PROXY`, `HTTP_PROXY` and `NO_PROXY`, in either case. */
export function proxyAgent(options: Agent.Options = {}): EnvHttpProxyAgent {
  return new EnvHttpProxyAgent({
    ...options,
    httpProxy: proxyIn('HTTP_PROXY'),
    httpsProxy: proxyIn('HTTPS_PROXY'),
    // Proxies commonly refuse to tunnel to any port but 443.
    proxyTunnel: false,
  });
}

/** Empty if there is none. The error does not quote it, as it may hold a password. */
function proxyIn(variable: string): string {
  const text = (process.env[variable.toLowerCase()] || process.env[variable] || '').trim();
  // As curl does, it takes a bare "host:port".
  const url = text === '' || text.includes('://') ? text : `http://${text}`;
  if (url === '' || (/^https?:/i.test(url) && URL.canParse(url))) return url;
  throw new ConfigError(`${variable} must be an http or https URL, such as "http://proxy.example.com:3128".`);
}
