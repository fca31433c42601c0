// The system.nfs41.* commands on a real mount.
import { mkdirSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, expect, test } from 'vitest';
import { getXattr, setXattr } from '../../../src/sys/files/xattr.ts';
import { content, control, ctl, digest, digestAt, MiB, measure } from '../../extensions/tools.ts';
import { mount, startReferenceServer, users, waitFor } from '../../support/index.js';

let server;
let mounted;
beforeAll(async () => {
  server = await startReferenceServer();
  mkdirSync(join(server.directory, 'directory'));
  writeFileSync(join(server.directory, 'data'), content(4 * MiB), { mode: 0o644 });
  writeFileSync(join(server.directory, 'secret'), 'secret', { mode: 0o600 });
  mounted = await mount(server);
});

const errnoOf = (call: () => unknown) => {
  try {
    call();
    return 'no failure';
  } catch (error) {
    return error.code;
  }
};
const ended = (place, { id }) =>
  waitFor(() => control(place, `job:${id}`).state !== 'running' && control(place, `job:${id}`));

test('a program gives advice with setxattr, in any letter case, and takes it back', () => {
  const advise = (value: string) =>
    setXattr(join(mounted.path, 'data'), 'system.nfs41.advice', Buffer.from(value));
  advise('Random+RECENTLY_USED, length=1MiB\n');
  expect(control(mounted, 'advice', 'data').hints).toEqual(['random', 'recently_used']);
  advise('none\0');
  expect(control(mounted, 'advice', 'data').hints).toEqual([]);
});

test.each([
  ['advice:fast', 'data', 'EINVAL'],
  ['advice:random,sequential_cache', 'data', 'EINVAL'],
  ['advice:random,offset=-1', 'data', 'EINVAL'],
  ['advice:random,length=4k', 'directory', 'EISDIR'],
  ['initialize:block-size=4,blocks=1,number-at=0', 'data', 'EINVAL'],
  ['tune:slots=0', '.', 'EINVAL'],
  ['tag:-1', '.', 'EINVAL'],
  ['job:99999', '.', 'ENODATA'],
])('%s on %s fails with %s, leaves its reason, and changes nothing', (command, file, errno) => {
  expect(errnoOf(() => control(mounted, command, file))).toBe(errno);
  expect(control(mounted, 'error').message).toMatch(/^.+; .+$/);
  expect(control(mounted, 'advice', 'data').hints).toEqual([]);
  expect(digest(readFileSync(join(server.directory, 'data')))).toBe(digest(content(4 * MiB)));
});

test('a name that is no command is no attribute', () => {
  for (const name of ['', 'nothing', 'constructor']) {
    expect(errnoOf(() => getXattr(mounted.path, `system.nfs41.${name}`))).toBe('ENODATA');
  }
});

test('on a read-only mount, a prefetch spares the reads that follow, and initialize is refused', async () => {
  const readOnly = await mount(server, { options: 'ro,nodeleg' });
  const job = await ended(readOnly, control(readOnly, 'advice:prefetch', 'data'));
  expect(job).toMatchObject({ state: 'done', taken: ['prefetch'] });
  const { ran } = await measure(readOnly, async () =>
    expect(await digestAt(readOnly, 'data')).toBe(digest(content(4 * MiB))),
  );
  expect(ran('READ') + ran('READ_WITH_ADVICE')).toBe(0);
  expect(errnoOf(() => control(readOnly, 'initialize:block-size=1,blocks=1', 'data'))).toBe('EROFS');
  await readOnly.unmount();
});

test('a user may advise what they may read, and may not initialize, tag or tune', async () => {
  const asAlice = (words: string) => ctl(mounted, words, { user: users.alice, check: false });
  const results = await Promise.all(
    [
      'advise data none',
      'advise secret prefetch',
      'initialize data --block-size 1 --blocks 9',
      'tag . 5',
      'tune . --slots 2',
    ].map(asAlice),
  );
  expect(results.map(({ status, stderr }) => [status, stderr])).toEqual([
    [0, ''],
    [1, 'nfs41ctl: secret: this user may not read the file; run it as one who may\n'],
    [1, 'nfs41ctl: data: this user may not write the file; run it as one who may\n'],
    [1, 'nfs41ctl: .: only root and the user who mounted may set the tag; run it as one of them\n'],
    [1, 'nfs41ctl: .: only root and the user who mounted may tune the session; run it as one of them\n'],
  ]);
  expect(await digestAt(server, 'data')).toBe(digest(content(4 * MiB)));
  expect(control(mounted, 'status').tag).toBeUndefined();
});

test("the server's byte counts for each tag are what was written under it", async () => {
  const sizes = { 41: 3 * MiB + 1, '18446744073709551615': 5000 };
  for (const [tag, size] of Object.entries(sizes)) {
    control(mounted, `tag:${tag}`);
    await mounted.run(`head -c ${size} /dev/zero > tagged-${size}`);
  }
  // It logs its totals as it ends.
  process.kill(server.pid, 'SIGTERM');
  for (const [tag, size] of Object.entries(sizes)) {
    const totals = () =>
      server
        .log()
        .match(new RegExp(`tag ${tag}: .*`, 'g'))
        ?.at(-1) ?? '';
    await expect.poll(totals, { timeout: 30_000 }).toContain(`, ${size} bytes written`);
    expect(statSync(join(server.directory, `tagged-${size}`)).size).toBe(size);
  }
});

test('status and stats answer while the server is down', async () => {
  await server.stop();
  await waitFor(() => control(mounted, 'status').state === 'not responding');
  expect((await ctl(mounted, 'status .')).stdout).toMatch(/state +not responding/);
  expect(control(mounted, 'stats').operations.SEQUENCE.count).toBeGreaterThan(0);
});
