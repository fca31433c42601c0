import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import { setTimeout as delay } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { bind } from '../behaviour/system-calls.js';
import { holdOpen } from '../behaviour/two-mounts.js';
import { mount, onCleanUp, startReferenceServer } from '../support/index.js';

const SLOW_BYTES = 640 << 10;
const BYTES_PER_MILLISECOND = 100;
const [SOL_SOCKET, SO_RCVBUF] = [1, 8];
const setsockopt = bind('int setsockopt(int, int, int, const void *, int)');

test('an unmount waits for a WRITE that takes longer than linger to arrive', async () => {
  const server = await startReferenceServer();
  const link = createServer(async (client) => {
    const upstream = connect(server.port, server.host).on('error', () => {});
    upstream.pipe(client.on('error', () => {}));
    let passed = 0;
    client.on('data', async (chunk) => {
      upstream.write(chunk);
      passed += chunk.length;
      if (passed > SLOW_BYTES) return;
      client.pause();
      await delay(chunk.length / BYTES_PER_MILLISECOND);
      client.resume();
    });
    client.on('close', () => upstream.destroy());
  });
  await once(link.listen(0, server.host), 'listening');
  onCleanUp(() => link.close());
  // A receive buffer that grew would acknowledge the whole WRITE at once, as no slow link does.
  setsockopt(link._handle.fd, SOL_SOCKET, SO_RCVBUF, Int32Array.of(32 << 10), 4);
  const mounted = await mount({ ...server, port: link.address().port }, { options: 'linger=3' });
  const data = Buffer.alloc(1000 << 10, 'x');
  await (await holdOpen(`${mounted.path}/f`, 'w')).call('writeSync', data);
  mounted.kill('SIGTERM');
  expect((await mounted.exited).status).toBe(0);
  expect(readFileSync(`${server.directory}/f`).equals(data)).toBe(true);
});
