import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { isMounted, projectRoot, run, start, temporaryDirectory } from '../support/index.js';

const demo = [process.execPath, join(projectRoot, 'dist/cli/demo/main.js')];

/** The mounts, processes and files that have to do with the directory. */
function leftIn(directory: string) {
  const read = (path: string) => {
    try {
      return readFileSync(path, 'utf8');
    } catch {
      return '';
    }
  };
  const commandLines = readdirSync('/proc').map((pid) => read(`/proc/${pid}/cmdline`));
  const mounts = read('/proc/self/mounts').split('\n');
  return [
    ...[...commandLines, ...mounts].filter((line) => line.includes(directory)),
    ...readdirSync(directory),
  ];
}

describe('the demo', () => {
  it('shows its throughput, stays mounted with --keep, and leaves nothing after Ctrl-C', async () => {
    const TMPDIR = temporaryDirectory('demo');
    const running = start([...demo, '--keep'], { env: { TMPDIR } });
    const [, path] = await running.waitForOutput(/Still mounted on (\S+)\. /);
    expect(isMounted(path)).toBe(true);
    expect(running.stdout()).toMatch(/\d MiB\/s/);
    running.kill('SIGINT');
    await running.succeeded();
    expect(leftIn(TMPDIR)).toEqual([]);
  });

  it.each(['Serving', 'Mounted it'])(
    'leaves nothing when it is interrupted just after "%s"',
    async (line) => {
      const TMPDIR = temporaryDirectory('demo');
      const running = start(demo, { env: { TMPDIR } });
      await running.waitForOutput(line);
      running.kill('SIGINT');
      expect(await running.exited).toMatchObject({ status: 130, stderr: '' });
      expect(leftIn(TMPDIR)).toEqual([]);
    },
  );

  it('says what to do where there is no /dev/fuse', async () => {
    const hidden = [
      'unshare',
      '--mount',
      'sh',
      '-c',
      'mount -t tmpfs tmpfs /dev && exec "$@"',
      'sh',
      ...demo,
    ];
    const { status, stderr } = await run(hidden, { check: false });
    expect([status, stderr]).toEqual([1, expect.stringMatching(/^demo: .*modprobe fuse.*\n$/)]);
  });
});
