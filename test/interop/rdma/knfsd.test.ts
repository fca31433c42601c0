import { beforeAll, describe, expect, test } from 'vitest';
import { LARGEST_KEPT } from '../../../src/rpc/rdma/kept-buffers.ts';
import { bin, guest, startKnfsd, waitFor } from '../../support/index.js';
import { checksum, MIB, mountOverRdma, RDMA_PORT } from './in-guest.ts';

describe('a mount of knfsd over RDMA', () => {
  let server: Awaited<ReturnType<typeof startKnfsd>>;
  let mount: Awaited<ReturnType<typeof mountOverRdma>>;
  beforeAll(async () => {
    server = await startKnfsd();
    mount = await mountOverRdma(server, { options: ['nconnect=2'] });
  });

  const ours = async (command: string, mark: string): Promise<string[]> =>
    (await server.run(command)).stdout.split('\n').filter((line: string) => line.includes(mark));
  /** The device numbers its registrations in order. */
  const regions = async () =>
    (await ours('rdma resource show mr', `pid ${(await mount.status()).daemonPid} `)).map((line) => ({
      number: Number(/mrn (\d+)/.exec(line)?.[1]),
      length: Number(/mrlen (\d+)/.exec(line)?.[1]),
    }));

  test('registers a few buffers for a hundred small reads and writes', async () => {
    await server.run('head -c 200K /dev/urandom >small');
    const latest = async () => Math.max(...(await regions()).map(({ number }) => number));
    const before = await latest();
    await mount.run('dd if=small of=small-copy bs=4k iflag=direct oflag=direct');
    // This needs a longer buffer, whose number counts all that were registered before it.
    await mount.run('dd if=/dev/zero of=longer bs=60k count=1 oflag=direct');
    expect((await regions()).at(-1)?.length).toBe(LARGEST_KEPT);
    expect((await latest()) - before).toBeLessThanOrEqual(6);
    await server.run('cmp small small-copy');
  });

  test('passes fio --verify with 1 MiB and with odd block sizes', async () => {
    const jobs = [
      '--name=large --bs=1m --size=4m --rw=write',
      '--name=large-direct --bs=1m --size=4m --rw=write --direct=1',
      '--name=odd --bs=70001 --size=1400020 --rw=randwrite',
      '--name=odd-direct --bssplit=1001/:3901/:4099/:131075/ --bs_unaligned --size=1m --rw=write --direct=1',
    ].join(' ');
    // The second run finds the server's bytes: `touch` makes the mount drop what it cached.
    await mount.run(`fio --thread --verify=crc32c --verify_state_save=0 --do_verify=0 ${jobs}`);
    await server.run('touch large* odd*');
    const { stdout } = await mount.run(
      `fio --thread --verify=crc32c --verify_state_save=0 --verify_only ${jobs}`,
    );
    expect(stdout.match(/err= 0/g)).toHaveLength(4);
    expect((await mount.stats()).operations.READ.bytes).toBeGreaterThan(10 * MIB);
  });

  test('lists 5,000 entries', async () => {
    await server.run('mkdir many; cd many; seq -f entry-%g 5000 | xargs touch');
    const names = (await mount.run('ls -U many')).stdout.trim().split('\n');
    expect(names.sort()).toEqual(Array.from({ length: 5000 }, (_, n) => `entry-${n + 1}`).sort());
  });

  test('places over 95% of 1 MiB reads and writes directly', async () => {
    await server.run('head -c 4M /dev/urandom >source');
    const copies = [`if=source of=${server.directory}/read`, `if=${server.directory}/source of=written`];
    for (const copy of copies) {
      const before = await mount.stats();
      await mount.run(`dd bs=1M ${copy}`);
      const after = await mount.stats();
      const [direct, inline] = ['directBytes', 'inlineBytes'].map((name) => after[name] - before[name]);
      expect(direct).toBeGreaterThanOrEqual(4 * MIB);
      expect(direct / (direct + inline)).toBeGreaterThan(0.95);
    }
    await server.run('cmp source read; cmp source written');
    expect((await mount.run([bin('nfs41ctl'), 'stats', mount.path])).stdout).toMatch(/inline.*direct/is);
  });

  test('is granted a delegation, and returns it when it is recalled', async () => {
    await server.run('echo old >delegated');
    const inode = (await server.run('stat -c %i delegated')).stdout.trim();
    const delegation = new RegExp(`type: deleg.*superblock: "\\w+:\\w+:${inode}"`);
    const reader = mount.start('exec 3<delegated; cat <&3; sleep 600');
    await reader.waitForOutput('old');
    expect(await server.states()).toMatch(delegation);
    const recalls = async () => (await mount.stats()).operations.CB_RECALL?.count ?? 0;
    const before = await recalls();
    await server.run('echo new >delegated');
    expect(await recalls()).toBeGreaterThan(before);
    expect(await server.states()).not.toMatch(delegation);
    expect((await mount.run('cat delegated')).stdout).toBe('new\n');
    reader.kill();
    await reader.exited;
  });

  test('has two queue pairs, no TCP connection, and no memory registered but its own buffers', async () => {
    const pid = (await mount.status()).daemonPid;
    expect(await ours('rdma resource show cm_id', `pid ${pid} `)).toEqual(
      Array(2).fill(expect.stringContaining(`:${RDMA_PORT}`)),
    );
    expect(await ours('ss --tcp --all --numeric --processes', `pid=${pid},`)).toEqual([]);
    const lengths = (await regions()).map(({ length }) => length);
    expect(lengths.filter((length) => length > LARGEST_KEPT)).toEqual([425984, 425984]);
    const kept = lengths.filter((length) => length <= LARGEST_KEPT);
    expect(kept.filter((length) => !Number.isInteger(Math.log2(length)))).toEqual([]);
    expect(kept.reduce((sum, length) => sum + length, 0)).toBeLessThanOrEqual(MIB / 2);
    expect((await mount.stats()).reconnects).toBe(0);
  });

  test('sleeps in the event loop while it is idle', async () => {
    const pid = (await mount.status()).daemonPid;
    // The client's watchdog wakes each second on any transport. Between its ticks nothing may run.
    // Builtins only: in an emulated guest, starting a program can take as long as a tick.
    const script = `exec 3<> <(:)
      state() {
        mapfile -t lines </proc/${pid}/status
        for line in "\${lines[@]}"; do case $line in State:* | *ctxt*) echo "$line" ;; esac; done
      }
      for _ in {1..8}; do state; echo; read -t 0.5 -u 3 || :; done`;
    const staysAsleep = async () => {
      const states: string[] = (await server.run(script)).stdout.trim().split('\n\n');
      return states.some((state, n) => state === states[n + 1] && /sleeping.*ctxt/s.test(state));
    };
    expect(await waitFor(staysAsleep)).toBe(true);
    await mount.unmount();
  });
});

test('a connection that drops in mid-transfer is made again, and the data is right', async () => {
  const [machine, server] = [await guest(), await startKnfsd()];
  // knfsd closes the connections to an address that any interface loses. eth0 keeps this one for good:
  // Soft-RoCE takes no connection ever again once it has had to send from an address that is gone.
  const address = '10.0.2.77';
  await machine.run(['ip', 'address', 'replace', `${address}/32`, 'dev', 'eth0']);
  const cut = `printf 'address %s ${address}/32 dev lo\\n' add delete | ip -batch -`;
  const mount = await mountOverRdma(server, { address });
  const SIZE = 16 * MIB;
  await server.run(`head -c ${SIZE} /dev/urandom >source`);
  const copies = {
    written: `if=${server.directory}/source of=written oflag=direct`,
    read: `if=source iflag=direct of=${server.directory}/read`,
  };
  for (const [name, copy] of Object.entries(copies)) {
    const { reconnects } = await mount.stats();
    const script = `dd bs=1M ${copy} &
      until [ -s ${server.directory}/${name} ]; do sleep 0.01; done
      ${cut}; stat -c %s ${server.directory}/${name}; wait $!`;
    const sizeAtCut = Number((await mount.run(script)).stdout);
    expect(sizeAtCut).toBeLessThan(SIZE);
    expect((await mount.stats()).reconnects).toBeGreaterThan(reconnects);
    expect(await checksum(server, name)).toBe(await checksum(server, 'source'));
  }
  await mount.unmount();
});
