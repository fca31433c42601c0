// knfsd takes TCP at the same address, so a mount that fell back would succeed.
import { expect, test } from 'vitest';
import { bin, guest, quote } from '../../support/index.js';
import { directoryInGuest } from './in-guest.ts';

test.each([
  {
    fault: 'no device',
    before: 'mount -t tmpfs none /dev/infiniband; mount -t tmpfs none /sys/class',
    line: /no RDMA device; .*rdma link add/,
  },
  {
    fault: 'no device for the address',
    address: '127.0.0.1',
    line: /no RDMA device leads to .*; give the server's/,
  },
  {
    fault: 'a missing library',
    before: 'mount --bind /dev/null "$(realpath /usr/lib/*/librdmacm.so.1)"',
    line: /needs librdmacm.so.1.*; install/,
  },
  {
    fault: 'a low locked-memory limit',
    before: 'ulimit -l 64',
    wrapper: 'setpriv --bounding-set=-ipc_lock',
    line: /locked-memory limit is 64 KiB.*; raise it with "ulimit -l"/,
  },
  { fault: 'a refused connection', options: ',port=2049', line: /refused the RDMA connection; check that/ },
])('$fault fails the mount with one line that names the remedy', async (setting) => {
  const [machine, path] = [await guest(), await directoryInGuest()];
  const { before = ':', wrapper = '', options = '', address = machine.address, line } = setting;
  const mount = `${quote(bin('nfs41-mount'))} --foreground -o proto=rdma,retry=0${options} ${address}:/ ${path}`;
  const script = `${before}; exec ${wrapper} ${mount}`;
  const { status, stderr } = await machine.run(['unshare', '--mount', 'bash', '-ec', script], {
    check: false,
  });
  expect(stderr.trimEnd().split('\n')).toEqual([expect.stringMatching(line)]);
  expect(status).toBe(32);
});
