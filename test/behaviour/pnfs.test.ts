import { expect, test } from 'vitest';
import { mount, startStripedServer } from '../support/index.js';
import { describeBehaviour, lacksOf } from './suite.js';

let server;

// With small transfers, a file of a few KiB takes a layout, and most writes span data servers.
async function setUp() {
  server = await startStripedServer({ args: ['--stripe-unit', '3K'] });
  return mount(server, { options: ['rsize=4096', 'wsize=4096'] });
}

describeBehaviour('driver=kernel over pNFS', setUp, {
  lacks: [...lacksOf(process.getuid() === 0 ? 'root' : 'user'), 'bulk'],
});

test('most of that went to the data servers, and no layout is left', async () => {
  const { bytesWritten, dataServers } = await server.control('counts');
  for (const each of dataServers) expect(each.bytesWritten).toBeGreaterThan(bytesWritten);
  expect(await server.control('layouts')).toBe(0);
});
