// The daemon is told to end while files with unflushed data are open.
import { readdirSync, readFileSync } from 'node:fs';
import { setTimeout as delay } from 'node:timers/promises';
import { describe, expect, test } from 'vitest';
import { mount, projectRoot, startProxy, waitFor } from '../support/index.js';

const FILES = 100;
const HOLD_FILES = `$| = 1;
  for (1..${FILES}) { open $files[$_], '>', $_ or die }
  print "open\n"; <STDIN>;
  syswrite $files[$_], 'precious' for 1..${FILES};
  print "written\n"; sleep 600`;
const MAPPED_SIZE = 24 << 20;
const HOLD_MAPPING = `import { openSync } from 'node:fs';
  import { map } from '${projectRoot}/test/behaviour/system-calls.js';
  map(openSync(process.argv[1], 'r+'), ${MAPPED_SIZE}).write(0, Buffer.alloc(${MAPPED_SIZE}, 'x'));
  console.log('stored');
  setInterval(() => {}, 1000);`;

export function describeStopSignals(title: string, startServer: () => Promise<object>) {
  /** No WRITE reaches the server before `release`. */
  async function withUnflushedFiles() {
    const server = await startServer();
    const proxy = await startProxy(server);
    const mounted = await mount(proxy, { options: 'linger=600' });
    const writer = mounted.start(['perl', '-e', HOLD_FILES]);
    await writer.waitForOutput('open');
    let release;
    const released = new Promise((resolve) => {
      release = resolve;
    });
    proxy.onCall = ({ operations }) => (operations.includes('WRITE') ? released : undefined);
    writer.stdin.write('\n');
    await writer.waitForOutput('written');
    let ended = false;
    void mounted.exited.then(() => {
      ended = true;
    });
    const logs = (text: string) => waitFor(() => ended || mounted.log().includes(text));
    const whole = () =>
      readdirSync(server.directory).filter(
        (name) => readFileSync(`${server.directory}/${name}`, 'utf8') === 'precious',
      );
    return { mounted, release, logs, whole };
  }

  describe(title, () => {
    test.each([
      ['SIGTERM and SIGHUP, as from logind', ['SIGTERM', 'SIGHUP']],
      ['SIGHUP and SIGTERM', ['SIGHUP', 'SIGTERM']],
      ['SIGINT and SIGTERM at once, as through a wrapper', ['SIGINT', 'SIGTERM']],
    ])('%s, and a later SIGHUP, leave every file whole', async (_, signals) => {
      const { mounted, release, logs, whole } = await withUnflushedFiles();
      for (const signal of signals) mounted.kill(signal);
      await logs('still unmounting');
      mounted.kill('SIGHUP');
      release();
      expect([(await mounted.exited).status, whole().length]).toEqual([0, FILES]);
    });

    test.each(['SIGINT', 'SIGTERM'])(
      'a deliberate second %s gives up, and names the files',
      async (signal) => {
        const { mounted, logs } = await withUnflushedFiles();
        mounted.kill(signal);
        await logs('still unmounting');
        mounted.kill(signal);
        expect((await mounted.exited).status).toBe(32);
        expect(mounted.log().match(/could not flush/g)).toHaveLength(FILES);
      },
    );

    test('more dirty mapped pages than the cache holds wait for a slow server', async () => {
      const server = await startServer();
      await server.run(`truncate -s ${MAPPED_SIZE} f`);
      const proxy = await startProxy(server);
      const mounted = await mount(proxy, { options: 'cachesize=8M,linger=600' });
      const words = [process.execPath, '--input-type=module', '-e', HOLD_MAPPING, `${mounted.path}/f`];
      await mounted.start(words, { cwd: '/' }).waitForOutput('stored');
      const slow = delay(4000);
      proxy.onCall = ({ operations }) => (operations.includes('WRITE') ? slow : undefined);
      mounted.kill('SIGTERM');
      expect((await mounted.exited).status).toBe(0);
      expect(readFileSync(`${server.directory}/f`).indexOf(0)).toBe(-1);
    });
  });
}
