import { describe, test } from 'vitest';
import { skipChromium } from '../support/chromium.js';
import { useChromium } from './support.js';

const cells = (column) => `[aria-label="Load per acceptor"] tbody tr > :nth-child(${column})`;

describe.skipIf(skipChromium)('the overview', () => {
  const open = useChromium();

  test('shows each acceptor and the coordinator, and advises on both counts', async () => {
    const { clientOf, logIn, see, textsOf } = await open({ acceptors: { count: 2 } });
    await clientOf({ username: 'iggy', password: 'iggy' });
    await logIn();
    await textsOf(cells(1)).toEqual(['Acceptor 1', 'Acceptor 2', 'Coordinator']);
    await textsOf(cells(4)).toEqual(['1', '1', '0']);
    await see('more acceptors would not help');
    await see('more shards would not help');
  });

  test('shows one thread where the coordinator is the only acceptor', async () => {
    const { logIn, textsOf } = await open({ acceptors: { count: 1 } });
    await logIn();
    await textsOf(cells(1)).toEqual(['Acceptor and coordinator']);
  });
});
