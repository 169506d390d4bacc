import { join } from 'node:path';
import { afterAll, beforeAll, expect, onTestFinished } from 'vitest';
import { connect } from '../../dist/client/index.js';
import { generate } from '../../dist/core/certs/directory.js';
import { ROOT, startTestBroker } from '../support/broker.js';
import { launchChromium } from '../support/chromium.js';
import { scratchDirectory } from '../support/scratch.js';

/** Short enough for a user's name, and with all that means something in HTML or in a URL. */
export const MARKUP = `<img src=x onerror=alert(1)>"'&lt;/../?#%`;
/** By section. It exports `memory`, and a `start` and `galgo_alloc` that are each one `unreachable`. */
export const TRAPPING_MODULE = Buffer.from(
  '0061736d01000000' +
    '01090260000060017f017f' +
    '0303020001' +
    '0503010001' +
    '072003066d656d6f7279020005737461727400000b67616c676f5f616c6c6f630001' +
    '0a09020300000b0300000b',
  'hex',
);
export const ORDERS = { stream: 'shop', topic: 'orders' };

export async function sendAll(producer, payloads, options = {}) {
  for (const payload of payloads) producer.write(payload, options);
  await producer.flush();
}

export const numbers = (from, count) => Array.from({ length: count }, (_, index) => String(from + index));

export async function dashboardBroker(settings = {}) {
  const broker = await startTestBroker({ shards: { count: 1 }, http: {}, ...settings });
  const clientOf = async (login) => {
    const client = await connect({ port: broker.port, ...login });
    onTestFinished(() => client.close());
    return client;
  };
  return { broker, origin: `http://127.0.0.1:${broker.http.port}`, clientOf, root: await clientOf(ROOT) };
}

/** The `[tls]` section of a broker that can issue certificates. */
export async function authoritySettings(expiresAt = new Date(Date.now() + 86_400_000)) {
  const directory = scratchDirectory();
  const { caFile, server } = await generate(directory, [], ROOT, expiresAt);
  return {
    cert_file: server.certFile,
    key_file: server.keyFile,
    client_ca_file: caFile,
    client_ca_key_file: join(directory, 'ca', 'key.pem'),
  };
}

/**
 * Fails the test if a script throws, the policy is broken, or anything else is asked for. Tests share `page`,
 * as a new one costs a second; each broker is an origin of its own, so they share no storage.
 */
async function openTab(page, origin, { width = 900, colorScheme = 'light' } = {}) {
  await page.setViewportSize({ width, height: 600 });
  await page.emulateMedia({ colorScheme, reducedMotion: 'reduce' });
  const faults = [];
  page.setDefaultTimeout(20_000);
  page.on('pageerror', (error) => faults.push(error.message));
  page.on('dialog', (dialog) => faults.push(dialog.message()));
  page.on('console', (line) => line.text().startsWith('Failed to load resource') || faults.push(line.text()));
  page.on('request', (request) => request.url().startsWith(`${origin}/`) || faults.push(request.url()));
  onTestFinished(async () => {
    for (const event of ['pageerror', 'dialog', 'console', 'request']) page.removeAllListeners(event);
    await page.goto('about:blank');
    expect(faults).toEqual([]);
  });

  const dialog = page.locator('dialog');
  const field = (label, scope = page) => scope.getByLabel(label, { exact: true });
  const press = (name, scope = page) => scope.getByRole('button', { name, exact: true }).click();
  const fill = async (values, scope = page) => {
    for (const [label, value] of Object.entries(values)) {
      if (Array.isArray(value)) await field(label, scope).last().selectOption({ label: value[0] });
      else await field(label, scope).last().fill(value);
    }
  };
  const tab = {
    page,
    dialog,
    field,
    press,
    /** A value in an array is chosen from a list. */
    fill,
    visit: (path) => page.goto(`${origin}/ui/#${path}`),
    see: (text) => page.getByText(text).first().waitFor(),
    textsOf: (selector) => expect.poll(() => page.locator(selector).allTextContents(), { timeout: 20_000 }),
    async logIn({ username, password } = ROOT) {
      await fill({ Username: username, Password: password });
      await press('Log in');
      await page.locator('.frame').waitFor();
    },
    /** Answers the question above the page or a form, once it has said `text`. */
    async answer(text, button) {
      const question = dialog.filter({ has: page.getByRole('button', { name: 'Go back' }) });
      await expect
        .poll(() => question.allTextContents(), { timeout: 20_000 })
        .toEqual([expect.stringMatching(text)]);
      await press(button, question);
      await question.waitFor({ state: 'detached' });
    },
    /** Opens a dialog, fills it in, and waits for it to have done its work. */
    async submit(opener, values, button) {
      await press(opener);
      await fill(values, dialog);
      await press(button, dialog);
      await dialog.waitFor({ state: 'detached' });
    },
  };
  await page.goto(`${origin}/ui`);
  return tab;
}

/** One browser for a suite. What it returns starts a broker, and opens its dashboard; `at` opens another's. */
export function useChromium() {
  let browser: Awaited<ReturnType<typeof launchChromium>>;
  let sharedPage: Awaited<ReturnType<typeof browser.newPage>>;
  beforeAll(async () => {
    browser = await launchChromium();
    sharedPage = await browser.newPage();
  });
  afterAll(() => browser.close());
  const open = async (settings = {}, tabOptions = {}) => {
    const context = await dashboardBroker(settings);
    return { ...context, ...(await openTab(sharedPage, context.origin, tabOptions)) };
  };
  return Object.assign(open, { at: (origin) => openTab(sharedPage, origin) });
}
