// The machine of mount A sleeps, while the server and mount B go on.
import { writeFileSync } from 'node:fs';
import { setTimeout as delay } from 'node:timers/promises';
import { describe, expect, test } from 'vitest';
import { holdOpen, output } from '../behaviour/two-mounts.js';
import { mount, projectRoot, startProxy, temporaryDirectory, waitFor } from '../support/index.js';

const LEASE = 4;

export function describeSleep(
  title: string,
  startServer: (settings: object) => Promise<object>,
  { delegates = false } = {},
) {
  async function setUp(options: string) {
    const server = await startServer({ lease: LEASE });
    await server.run('echo old >f');
    const proxy = await startProxy(server);
    const slept = `${temporaryDirectory()}/slept`;
    writeFileSync(slept, '0');
    const env = { NODE_OPTIONS: `--require "${projectRoot}/test/promises/suspend.cjs"`, SLEPT_FILE: slept };
    const [a, b] = await Promise.all([mount(proxy, { options, env }), mount(server)]);
    /** A wakes before its network does, which `proxy.resume()` brings back. */
    async function suspend(seconds: number, meanwhile: () => Promise<unknown>) {
      a.kill('SIGSTOP');
      await waitFor(async () => (await output(b, `cat /proc/${a.pid}/stat`)).includes(') T '));
      const since = performance.now();
      proxy.silence();
      await delay(seconds * 1000);
      await meanwhile();
      writeFileSync(slept, String(performance.now() - since));
      a.kill('SIGCONT');
    }
    const leaseIsValid = async () => JSON.parse(await a.ctl('status', '--json')).lease.valid;
    return { server, proxy, a, b, suspend, leaseIsValid };
  }

  /** Resolves once the call has had every chance to be answered without the server. */
  async function whileNetworkIsDown<T>(a, proxy, call: Promise<T>): Promise<T | string> {
    const outcome = call.catch(({ code }) => code);
    await Promise.race([outcome, waitFor(async () => (await a.ctl('status')).includes('not responding'))]);
    proxy.resume();
    return outcome;
  }

  describe(title, () => {
    if (delegates) {
      test('a delegation is not trusted past the lease', async () => {
        const { proxy, a, b, suspend, leaseIsValid } = await setUp('');
        await waitFor(async () => {
          proxy.reset();
          await a.run('cat f');
          return proxy.count() === 0;
        });
        await suspend(LEASE + 1, () => b.run('echo new >f'));
        expect(await leaseIsValid()).toBe(false);
        expect(await whileNetworkIsDown(a, proxy, output(a, 'cat f'))).toBe('new\n');
        await waitFor(leaseIsValid);
      });
    }

    test.each([
      ['read', (file) => file.call('readFileSync', 'utf8')],
      ['write', (file) => file.call('writeSync', 'mine', 0)],
    ])('a %s under a lock that B has taken meanwhile fails', async (_, use) => {
      // The kernel's timeouts run on here, so they are made too long to matter.
      const { server, proxy, a, b, suspend } = await setUp('actimeo=3600');
      const [ours, theirs] = [await holdOpen(`${a.path}/f`), await holdOpen(`${b.path}/f`)];
      await ours.call('lock', 'write');
      await ours.call('readSync', Buffer.alloc(4), 0, 4, 0);
      await suspend(LEASE + 1, () => theirs.call('lock', 'write', 0, 0, { wait: true }));
      // By its answer the daemon shows that it runs again.
      await a.ctl('status');
      expect(await whileNetworkIsDown(a, proxy, use(ours))).toBe('EIO');
      expect(await output(server, 'cat f')).toBe('old\n');
    });

    test('a lock outlives a sleep that is shorter than the lease, with its cache', async () => {
      const { proxy, a, suspend } = await setUp('actimeo=3600');
      const ours = await holdOpen(`${a.path}/f`);
      await ours.call('lock', 'write');
      await ours.call('readSync', Buffer.alloc(4), 0, 4, 0);
      proxy.reset();
      await suspend(1, async () => proxy.resume());
      await waitFor(() => a.log().includes('the machine slept'));
      expect(await ours.call('readFileSync', 'utf8')).toBe('old\n');
      expect(proxy.count('READ')).toBe(0);
    });

    test('attributes expire during the sleep', async () => {
      const { proxy, a, b, suspend } = await setUp('actimeo=3');
      await a.run('chmod 755 .; stat .');
      await suspend(3.5, () => b.run('chmod 711 .'));
      proxy.resume();
      expect(await output(a, 'stat -c %a .')).toBe('711\n');
    });
  });
}
