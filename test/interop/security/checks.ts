import { chownSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'vitest';
import { bin, run, start, temporaryDirectory, waitFor } from '../../support/index.js';

/** The one line that a mount fails with. */
export async function mountFailure(
  server,
  options: string,
  { env = {}, user = undefined, source = server.source } = {},
) {
  const point = temporaryDirectory('mount');
  if (user) chownSync(point, user.uid, user.gid);
  const words = ['--foreground', '-o', `retry=0,port=${server.port},${options}`, source, point];
  const { status, stderr } = await run([bin('nfs41-mount'), ...words], {
    env,
    user,
    check: false,
    timeout: 60_000,
  });
  expect(status, stderr).toBe(32);
  expect(stderr).toMatch(/^[^\n]+; [^\n]+\n$/);
  return stderr;
}

/** Writes a marker through a mount and reads it back from the server; yields whether tcpdump saw it. */
export async function markerIsOnTheWire(mounted) {
  const file = join(temporaryDirectory('capture'), 'packets');
  const filter = `tcp port ${mounted.server.port}`;
  const capture = start(['tcpdump', '-i', 'lo', '--immediate-mode', '-U', '-Z', 'root', '-w', file, filter]);
  await capture.waitForOutput('listening on');
  const marker = 'the-marker-in-the-file';
  await mounted.run(
    `yes ${marker} | head -c 20000 >marked || true; dd if=marked iflag=direct bs=64k | grep -c ${marker}`,
  );
  await waitFor(() => readFileSync(file).length > 40_000, { what: 'both directions in the capture' });
  capture.kill('SIGTERM');
  await capture.exited;
  return readFileSync(file).includes(marker);
}
