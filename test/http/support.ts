import { Ajv2020 } from 'ajv/dist/2020.js';
import { expect, onTestFinished } from 'vitest';
import { Connection } from '../../dist/client/index.js';
import { ROOT, startTestBroker } from '../support/broker.js';

export const TOPIC = '/streams/s/topics/t';
export const base64 = (value) => Buffer.from(value).toString('base64');

const ajv = new Ajv2020();
let openApi: object | undefined;

function responseOf(method, path, status) {
  const matches = (template) => new RegExp(`^${template.replace(/\{\w+\}/g, '[^/]+')}$`).test(path);
  const [, operations] = Object.entries(openApi.paths).find(
    ([template, all]) => matches(template) && all[method],
  );
  return status < 400 ? operations[method].responses[status] : openApi.components.responses.failure;
}

/** A caller that checks every response against the broker's OpenAPI document. */
function caller(url, token) {
  const call = async (endpoint, body?, headers = {}) => {
    const [method, target] = endpoint.split(' ');
    const response = await fetch(url + target, {
      method,
      headers: { ...(token && { authorization: `Bearer ${token}` }), ...headers },
      body: typeof body === 'string' || body instanceof Uint8Array ? body : JSON.stringify(body),
    });
    const { status } = response;
    const text = await response.text();
    const type = response.headers.get('content-type')?.replace(/;.*/, '');
    const json = type === 'application/json' ? JSON.parse(text) : undefined;
    const { content } = responseOf(method.toLowerCase(), target.replace(/\?.*/, ''), status);
    if (content === undefined) expect(text).toBe('');
    else
      expect(ajv.validate(content[type].schema, json ?? text), `${endpoint}: ${ajv.errorsText()}`).toBe(true);
    return { status, text, json, headers: response.headers };
  };
  return Object.assign(call, { token });
}

export async function httpBroker(settings = {}) {
  const broker = await startTestBroker({ shards: { count: 1 }, http: {}, ...settings });
  const url = `http://127.0.0.1:${broker.http.port}`;
  openApi ??= await (await fetch(`${url}/openapi.json`)).json();
  const stranger = caller(url, undefined);
  const as = (token) => caller(url, token);
  const logIn = async (credentials = ROOT) =>
    as((await stranger('POST /users/login', credentials)).json.access_token.token);
  const tcp = await Connection.open({ port: broker.port, ...ROOT });
  onTestFinished(() => tcp.close());
  return { broker, url, openApi, stranger, as, logIn, tcp, root: await logIn() };
}

export async function withHttpTopic({ partitionCount = 1, ...settings } = {}) {
  const context = await httpBroker(settings);
  await context.tcp.createStream('s');
  await context.tcp.createTopic('s', 't', { partitionCount });
  return context;
}
