// Very many writers that wait at once.
import { readdirSync, readFileSync } from 'node:fs';
import { expect } from 'vitest';
import { MiB } from '../faults/tools.ts';
import { mount, temporaryDirectory, waitFor } from '../support/index.js';

const CACHE = 32;
/** Opens its files, waits for a line, writes 1 MiB to each from a thread of its own, and says when they all wait. */
const WRITERS = `import { once } from 'node:events';
  import { open } from 'node:fs/promises';
  const count = Number(process.argv[1]);
  const files = await Promise.all(Array.from({ length: count }, (_, n) => open(String(n), 'w')));
  const blocks = Array.from({ length: 7 }, (_, n) => Buffer.alloc(${MiB}, 'block ' + n));
  console.log('open');
  await once(process.stdin, 'data');
  await Promise.all(files.map(async (file, n) => {
    if ((await file.write(blocks[n % 7])).bytesWritten !== ${MiB}) throw new Error('a short write');
    await file.close();
  }));
  process.exit(0);`;

function threadsInWrite(pid: number, count: number) {
  const waits = readdirSync(`/proc/${pid}/task`).map((id) =>
    readFileSync(`/proc/${pid}/task/${id}/wchan`, 'utf8'),
  );
  return waits.filter((name) => /request_wait_answer|fuse/.test(name)).length >= count - 2 * CACHE;
}

/** Leaves `count` writers waiting on a frozen server. */
export async function startWaitingWriters(server, count: number) {
  const mounted = await mount(server, {
    options: `cachesize=${CACHE}M,nodeleg`,
    env: { TMPDIR: temporaryDirectory() },
  });
  const writers = mounted.start([process.execPath, '--input-type=module', '-e', WRITERS, count], {
    env: { UV_THREADPOOL_SIZE: count },
  });
  await writers.waitForOutput('open');
  server.freeze();
  writers.stdin.write('go\n');
  await waitFor(() => threadsInWrite(writers.pid, count));
  // It comes behind them, so the daemon has read them all by its answer.
  await mounted.ctl('status');
  return { mounted, writers };
}

export async function waitingWritersKeepTheBound(server, count: number) {
  const { mounted, writers } = await startWaitingWriters(server, count);
  server.thaw();
  await writers.succeeded();
  expect(mounted.peakMib()).toBeLessThan(CACHE + 150 + 1);
  for (let n = 0; n < count; n++)
    expect(readFileSync(`${server.directory}/${n}`).equals(Buffer.alloc(MiB, `block ${n % 7}`))).toBe(true);
  await mounted.unmount();
  await server.run('rm ./*');
}
