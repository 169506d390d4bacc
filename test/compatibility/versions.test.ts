import { expect, test } from 'vitest';
import { pythonWithSdk, skipPython } from '../support/python.js';

test.skipIf(skipPython).each(['0.6.0', '0.7.0', '0.8.0', '0.9.0'])(
  'the tests that ask for the Python SDK %s get that version',
  async (version) => {
    const python = await pythonWithSdk(version);
    const script =
      'from apache_iggy import IggyClient; import importlib.metadata as m; print(m.version("apache-iggy"))';
    expect((await python.run('-c', script)).trim()).toBe(version);
  },
);
