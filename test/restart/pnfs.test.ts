import { randomBytes } from 'node:crypto';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { mount, startStripedServer, temporaryDirectory, waitFor } from '../support/index.js';
import { holderOn } from './rig.ts';
import { killDaemon, storm } from './storm.js';

const SIZE = 3 << 20;

test.each([
  ['a restart', (mounted) => mounted.ctl('restart')],
  ['a crash', killDaemon],
])('what data servers took without a commit outlives %s and their power cut', async (_, end) => {
  const server = await startStripedServer();
  await server.control('track-unstable');
  const [source, data] = [join(temporaryDirectory(), 'source'), randomBytes(SIZE)];
  writeFileSync(source, data);
  const striped = async () =>
    (await server.control('counts')).dataServers.reduce((sum, each) => sum + each.bytesWritten, 0);
  const mounted = await mount(server);
  const call = holderOn(mounted);
  const write = `fs.writeSync(kept.file, fs.readFileSync(${JSON.stringify(source)}))`;
  await call(`kept.file = fs.openSync('f', 'w'); ${write}`);
  await waitFor(async () => (await striped()) >= SIZE);

  // Now only the daemon has it, unless it was old enough to be committed.
  for (const index of [0, 1, 2]) for (const verb of ['power-cut', 'start']) await server.control(verb, index);
  await end(mounted);
  expect(await call(`fs.fsyncSync(kept.file); return 'synced'`)).toBe('synced');
  const before = await striped();
  expect(await call(`${write}; fs.closeSync(kept.file); return 'closed'`)).toBe('closed');
  expect(await striped()).toBe(before + SIZE);

  for (const index of [0, 1, 2]) await server.control('power-cut', index);
  expect(readFileSync(join(server.directory, 'f')).equals(Buffer.concat([data, data]))).toBe(true);
  await call.end();
  await mounted.unmount();
});

test('restarts and kills at random moments go unnoticed over pNFS', async () => {
  const server = await startStripedServer({ args: ['--stripe-unit', '4K'] });
  const mounted = await mount(server, { options: 'rsize=8192,wsize=8192' });
  await storm(mounted, { restarts: 1, kills: 2 });
  for (const each of (await server.control('counts')).dataServers)
    expect(each.bytesWritten).toBeGreaterThan(0);
  await mounted.unmount();
});
